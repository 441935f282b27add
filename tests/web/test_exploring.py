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
