"""The `[disease]` table of a model file: what is known of a disease beyond its equations."""

import datetime
from typing import Annotated, NamedTuple

from pydantic import Field, StrictBool, StrictFloat

from epiloop.model.toml.schema import Section


class Quantity(NamedTuple):
    """What a value means, its bounds, and the value and 95% range for a file that leaves it out."""

    about: str
    least: float
    most: float
    default: tuple[float, float, float] | None = None


QUANTITIES = {
    "generation_cv": Quantity("sd over mean of the generation time in the model", 0.01, 3, (0.6, 0.6, 0.6)),
    "immune": Quantity("share immune at the start", 0, 0.999, (0, 0, 0)),
    "at_risk": Quantity("share of the population that the infection can reach", 1e-9, 1, (1, 1, 1)),
    "response_time": Quantity(
        "days for behaviour and routine control to bring Rt to 1", 1, 1e5, (90, 25, 300)
    ),
    "attack_rate": Quantity("share infected in a season", 1e-6, 1),
    "peak_week": Quantity("week of the peak in the northern hemisphere, counted on past 52", 1, 104),
    "season_ratio": Quantity("a season's peak over the usual one", 0.01, 100),
    "season_growth": Quantity("exponential rate a week of a season's rise", 0.001, 5),
    "season_decline": Quantity("exponential rate a week of a season's fall", 0.001, 5),
    "trough": Quantity("level between seasons, as a share of the peak", 1e-6, 1),
}
REQUIRED_IF_SEASONAL = ("attack_rate", "season_ratio", "season_growth", "season_decline", "trough")


class ValueTable(Section):
    value: StrictFloat
    plausible: Annotated[list[StrictFloat], Field(min_length=2, max_length=2)] | None = None
    source: str = ""


class DiseaseTable(Section):
    label: str = ""
    seasonal: StrictBool = False
    since: datetime.date | None = Field(None, strict=True)
    words: list[str] = Field(default_factory=list)
    values: dict[str, ValueTable] = Field(default_factory=dict)
