import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import epiloop

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SCHOOL = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "in_bed": IN_BED})
BOYS = {"population": 763, "I": 3}
WITH_CASES = {"extends": "sir", "start": "2024-01-01", "outputs": {"cases": "infection"}}


def sir(beta, gamma, days, size=763, seed=3):
    """S and I from an independent solver."""

    def rates(y, _):
        return [-beta * y[0] * y[1] / size, beta * y[0] * y[1] / size - gamma * y[1]]

    return odeint(rates, [size - seed, seed], np.arange(days), rtol=1e-11, atol=1e-11).T


def daily_cases(days=71):
    new = -np.diff(sir(0.36, 0.1, days, 1e6, 1000)[0])
    return pd.DataFrame({"date": pd.date_range("2024-01-02", periods=days - 1), "new": new})


def test_the_boarding_school(cli_json, tmp_path):
    SCHOOL.to_csv(tmp_path / "school.csv", index=False)
    words = ["--observe", "I=in_bed", "--free", "beta,gamma", "--set", "population=763", "--set", "I=3"]
    fit = cli_json("fit", "sir", tmp_path / "school.csv", *words, "--out", tmp_path / "fit.svg")
    found = fit["parameters"]
    assert [found["beta"]["estimate"], found["gamma"]["estimate"]] == pytest.approx(
        [1.69980, 0.44687], abs=5e-6
    )
    assert fit["loss"] == pytest.approx(3874.36, abs=0.005)

    logs, covariance = optimize.curve_fit(
        lambda _, a, b: sir(np.exp(a), np.exp(b), 14)[1], None, IN_BED, [0.5, -1]
    )
    for name, centre, error in zip(found, logs, np.sqrt(np.diag(covariance)), strict=True):
        expected = np.exp(stats.t.interval(0.95, 12, centre, error))
        assert [found[name]["low"], found[name]["high"]] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("loss", ["poisson", "negative-binomial"])
def test_count_losses_reach_the_maximum_likelihood(loss):
    def cost(logs):
        mean, size = sir(*np.exp(logs[:2]), 14)[1], np.exp(logs[2])
        law = stats.poisson(mean) if loss == "poisson" else stats.nbinom(size, size / (size + mean))
        return -law.logpmf(IN_BED).sum()

    best = optimize.minimize(
        cost, [0.5, -0.7, 2], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9}
    )
    fit = epiloop.fit("sir", SCHOOL, observe={"I": "in_bed"}, loss=loss, parameters=BOYS)
    assert fit.loss == pytest.approx(best.fun, abs=1e-4)
    assert [each.estimate for each in fit.parameters.values()] == pytest.approx(np.exp(best.x[:2]), rel=2e-4)


def test_the_range_binds():
    model = {"extends": "sir", "parameters": {"beta": {"range": [0, 1.5]}}}
    with pytest.warns(epiloop.EpiloopWarning, match="beta is at the edge"):
        fit = epiloop.fit(model, SCHOOL, observe={"I": "in_bed"}, parameters=BOYS)
    gamma = optimize.minimize_scalar(lambda g: np.sum((sir(1.5, g, 14)[1] - IN_BED) ** 2), (0.3, 0.5)).x
    assert [each.estimate for each in fit.parameters.values()] == pytest.approx([1.5, gamma], rel=1e-5)


def test_more_starts_escape_a_flat_beginning():
    start = BOYS | {"beta": 0.4, "gamma": 4}
    fit = epiloop.fit("sir", SCHOOL, observe={"I": "in_bed"}, free="beta,gamma", parameters=start)
    assert fit.loss == pytest.approx(3874.36, abs=0.005)


@pytest.mark.parametrize("form", ["daily", "gaps", "weekly", "cumulative"])
def test_every_form_of_a_series_gives_the_same_values(form):
    data = daily_cases()
    if form == "gaps":
        data = data.drop([10, 11, 12, 30])
    elif form == "weekly":
        data = data.assign(new=data["new"].rolling(7).sum())[6::7]
    elif form == "cumulative":
        data = data.assign(new=data["new"].cumsum()).drop([20, 21])
    kind = "cumulative" if form == "cumulative" else "incidence"
    fit = epiloop.fit(WITH_CASES, data, free=["beta", "gamma", "I"], parameters={"I": 50}, kind=kind)
    assert [each.estimate for each in fit.parameters.values()] == pytest.approx([0.36, 0.1, 1000], rel=1e-5)


def test_values_that_stand_in_for_each_other_get_no_confident_interval():
    model = {
        "extends": "sir",
        "parameters": {"k": 1.0},
        "flows": {"infection": {"rate": "k * beta * contact(I)"}},
    }
    with pytest.warns(epiloop.EpiloopWarning, match="do not determine beta, k"):
        fit = epiloop.fit(model, SCHOOL, observe={"I": "in_bed"}, parameters=BOYS)
    assert (fit.parameters["beta"].low, fit.parameters["beta"].high) == (0, 20)
    assert fit.parameters["gamma"].estimate == pytest.approx(0.44687, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"observe": {"I": "inbed"}}, 'Did you mean "in_bed"'),
        ({"observe": {"J": "in_bed"}}, "Choose from: S, I, R"),
        ({"observe": None}, "--observe NAME=COLUMN"),
        ({"free": "bta"}, 'Did you mean "beta"'),
        ({"loss": "poison"}, 'Did you mean "poisson"'),
        ({"kind": "incidence"}, "is a number present"),
        ({"data": SCHOOL[:2]}, "too few"),
        ({"data": SCHOOL.assign(in_bed=0)}, "zero"),
        ({"data": SCHOOL.assign(in_bed=[-5, *IN_BED[1:]]), "loss": "poisson"}, "-5 on 1978-01-22"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(epiloop.InputError, match=words):
        epiloop.fit("sir", **{"data": SCHOOL, "observe": {"I": "in_bed"}, "parameters": BOYS, **change})
