import numpy as np
import pytest
import sympy as sp

import epiloop
from epiloop.analysis.identifiability.arithmetic import RealArithmetic
from epiloop.analysis.identifiability.observability import observability
from epiloop.analysis.identifiability.problem import observed_system
from epiloop.analysis.identifiability.taylor_series import TaylorSeries
from epiloop.analysis.vector_field import VectorField

SCALED = {"extends": "sir", "parameters": {"K": 0.4}}


def seen(model, *outputs, known=()):
    return observability(VectorField(epiloop.load(model), {}), outputs, known)


def infection(rate, **parameters):
    flows = {"infection": {"from": "S", "to": "I", "rate": rate}}
    return {"extends": "sir", "parameters": parameters, "flows": flows}


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_sir_with_unknown_ascertainment_identifies_gamma_and_a_ratio(time):
    result = seen(SCALED | {"time": time}, "K * I")
    assert (result.identifiable, result.only_locally) == (("gamma",), ())
    assert (result.confounded, result.combinations) == ((("beta", "K"),), ("beta / K",))
    assert result.unobservable == ("S", "I", "R")
    assert seen(SCALED, "K * I", known=["K"]).unidentifiable == ()


def test_seir_through_i_gives_beta_and_two_rates_that_can_swap():
    result = seen("seir", "I")
    assert (result.identifiable, result.only_locally) == (("beta", "sigma", "gamma"), ("sigma", "gamma"))
    assert result.observable == ("S", "E", "I", "R")
    assert [each.rank for each in result.linear] == [4] * 4
    assert seen("seir", "I", "E").only_locally == ()


def test_two_exits_show_only_as_their_sum_until_one_is_counted():
    result = seen("sird", "I")
    assert (result.combinations, result.unobservable) == (("gamma + mu",), ("R", "D"))
    assert {each.rank for each in result.linear} == {3}
    assert seen("sird", "I", "death").unidentifiable == ()


def test_functions_that_are_not_rational():
    assert seen(infection("beta * sqrt(k) * contact(I)", k=2), "I").combinations == ("beta^2 * k",)
    assert seen(infection("beta * exp(-k * R / N) * contact(I)", k=2), "I").unidentifiable == ()
    assert seen("sijrd", "I", "J").confounded == (("r", "c"), ("alpha", "beta"), ("a", "b"))


def test_an_unmeasured_and_uncoupled_group_is_unobservable():
    strata = {"town": {"groups": ["a", "b"], "population": [4e5, 6e5], "mixing": "within"}}
    model = {"extends": "sir", "strata": strata, "parameters": {"gamma": [0.1, 0.2], "watched": [1, 0]}}
    result = seen(model, "sum(watched * I)", known=["watched"])
    assert (result.observable, result.unidentifiable) == (("S[a]", "I[a]", "R[a]"), ("gamma[b]",))


def test_the_series_are_the_lie_derivatives():
    posed = observed_system(
        VectorField(epiloop.load(infection("beta * tanh(I)^1.5 / (1 + R)")), {}), ["log(I)"], []
    )
    unknowns = s, i, r, beta, gamma = sp.symbols(posed.names)
    new = beta * sp.tanh(i) ** 1.5 / (1 + r) * s
    point = [0.7, 0.4, 0.2, 0.9, 0.3]
    _, jacobian = TaylorSeries(posed, RealArithmetic())(np.array([point]), 3)
    derivative = sp.log(i)
    for order in range(3):
        gradient = [derivative.diff(each) for each in unknowns]
        expected = [float(each.xreplace(dict(zip(unknowns, point, strict=True)))) for each in gradient]
        assert jacobian[0, order, 0] == pytest.approx(expected)
        derivative = np.dot(gradient[:3], [-new, new - gamma * i, gamma * i]) / (order + 1)
