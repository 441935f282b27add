import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epiloop
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.lowering.system import lower
from epiloop.model.expressions.parser import parse
from epiloop.model.expressions.printer import as_latex, as_text

X = 0.7
VALUES = {
    "1 + 2 * x": 1 + 2 * X,
    "8 / x / 2": 8 / X / 2,
    "8 / (x * 2)": 8 / (X * 2),
    "1 - x - 3": 1 - X - 3,
    "1 - (x - 3)": 1 - (X - 3),
    "-x^2": -(X**2),
    "(-x)^2": X**2,
    "2^x^2": 2 ** (X**2),
    "(2^x)^2": (2**X) ** 2,
    "2**-x": 2**-X,
    "1_000 * x + 1e-3 + .5": 1000 * X + 0.501,
    "2 − x · 3": 2 - X * 3,
    "0.5 < x < 0.6": 0,
    "0.5 < x <= 0.7": 1,
    "x > 1 or x != 2 and x >= 0.7": 1,
    "not(x == 0.7)": 0,
    "where(x > 1, 5, 6)": 6,
    "where(x < 1, 5, log(-x))": 5,
    "min(3, x, 2) + max(x, -1)": 2 * X,
    "mod(-x, 0.3)": -X % 0.3,
    "floor(-x) + 10 * ceil(x) + abs(-x)": 9 + X,
    "normal_cdf(x)": stats.norm.cdf(X),
    "normal_cdf(x, 2, 3)": stats.norm.cdf(X, 2, 3),
    "pi * x": math.pi * X,
    **{f"{name}(x)": getattr(math, name)(X) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan")},
    **{f"{name}(x)": getattr(math, name)(X) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")},
}


def calculator(texts):
    outputs = {f"y{at}": text for at, text in enumerate(texts)}
    return epiloop.load({"population": 1, "compartments": ["S"], "parameters": {"x": X}, "outputs": outputs})


@pytest.mark.parametrize("runs", [1, 16])
@pytest.mark.parametrize("printed", [False, True])
def test_machine_code_agrees_with_python(runs, printed):
    model = calculator([as_text(parse(text)) if printed else text for text in VALUES])
    result = epiloop.simulate(model, 0, runs=runs).isel(run=-1, day=0)
    assert [float(result[name]) for name in model.outputs] == pytest.approx(list(VALUES.values()), rel=1e-14)


def test_numpy_agrees_with_python():
    model = calculator(VALUES)
    system = lower(model, list(model.outputs))
    found = evaluate(system.graph, system.report.values(), system.leaves({}), 1)
    assert [found[node][0] for node in system.report.values()] == pytest.approx(
        list(VALUES.values()), rel=1e-14
    )


def test_any_identifier_is_a_name():
    names = ["lambda", "E", "β", "import", "and", "exp", "N", "_x"]
    model = {
        "population": 1,
        "compartments": ["I"],
        "parameters": {name: 2**at for at, name in enumerate(names)},
        "outputs": {"all": " + ".join(names)},
    }
    assert epiloop.simulate(model, 0)["all"].item() == 255


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("2 beta", "M010", '"*" to multiply'),
        ("(1 + 2", "M010", '")" is missing'),
        ("1 +", "M010", "ends too soon"),
        ("", "M010", "ends too soon"),
        ("0,5", "M010", '","'),
        ("1e999", "M010", "too large"),
        ("__import__('os')", "M013", "unknown function"),
        ("ln(2)", "M013", '"log"'),
        ("where(1, 2)", "M013", "takes 3 arguments"),
        pytest.param("(" * 5000 + "1" + ")" * 5000, "M011", "nested", id="brackets"),
        pytest.param("-" * 5000 + "1", "M011", "nested", id="signs"),
        pytest.param("1" + "*1" * 5000, "M011", "nested", id="factors"),
        pytest.param("1+" * 100_000 + "1", "M011", "longer", id="long"),
    ],
)
def test_faults_are_named(text, code, words):
    with pytest.raises(epiloop.InputError) as caught:
        parse(text)
    assert caught.value.code == code
    assert words in str(caught.value)


def test_a_long_sum_is_not_deep():
    assert epiloop.simulate(calculator(["+".join(["x"] * 3000)]), 0)["y0"].item() == pytest.approx(3000 * X)


PIECES = [
    *"()+-*/^,<>. ",
    "**",
    "<=",
    "==",
    "and",
    "or",
    "x",
    "1",
    "2.5",
    "1e",
    "min(",
    "exp(",
    "where(",
    "β",
]


@given(
    st.lists(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=14).map("".join), max_size=40)
)
def test_random_text_parses_or_gets_a_coded_error(texts):
    for text in texts:
        try:
            printed = as_text(parse(text))
        except epiloop.InputError as error:
            assert error.code in ("M010", "M011", "M013")
        else:
            assert parse(printed)


def test_latex():
    assert as_latex(parse("beta_A * S / (1 + x^2)")) == r"\frac{\beta_{A}\,S}{1 + {x}^{2}}"
