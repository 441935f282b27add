import pytest

from epiloop.errors import collecting
from epiloop.web import exploring
from epiloop.web.messages import Scenario

WATER = """
compartments = ["S", "I", "W"]
infected = {infected}
initial = {{ S = 990, I = 10 }}
flows.infection = {{ from = "S", to = "I", rate = "1e-4 * W" }}
flows.shedding = {{ to = "W", total = "2 * I" }}
"""


@pytest.mark.parametrize(("infected", "warns"), [(["I", "W"], True), (["I"], False)])
def test_a_peak_that_counts_water_comes_with_a_warning(infected, warns):
    with collecting() as warnings:
        exploring.run(Scenario(text=WATER.format(infected=infected), days=5))
    assert any('"W"' in each and "peak" in each for each in warnings) == warns


@pytest.mark.parametrize("changes", [False, True])
def test_rates_are_those_of_day_0_only_if_more_than_the_policy_changes(changes):
    text = 'extends = "sir"\npolicy = { kind = "smooth", watch = "I / N", ceiling = 0.1, at = 30 }\n'
    text += "changes = [{ at = 9, scale = { beta = 0.5 } }]" * changes
    caveats = exploring.stability(Scenario(text=text))["caveats"]
    assert caveats == ["with the rates of day 0"] * changes + ["before the policy acts"]
