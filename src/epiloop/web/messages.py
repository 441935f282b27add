"""What the page may ask for, within which limits, and how the answers are written."""

import json
from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, field_validator

from epiloop.errors import EpiloopError, InputError
from epiloop.model.toml.document import disease_names
from epiloop.views.plain import plain

MODEL_FILE = "model.toml"
# The names by which further files are read, and by which messages call them.
ATTACHED = {
    "previous": "the earlier result",
    "population": "the file of populations",
    "capacity": "the file of capacities",
    "capacity2": "the second file of capacities",
    "capacity3": "the third file of capacities",
    "capacity4": "the fourth file of capacities",
}
# The attachment of each capacity, in their order.
CAPACITY_FILES = tuple(role for role in ATTACHED if role.startswith("capacity"))
MOST_DAYS = 3650
MOST_RUNS = 1000
MOST_SERIES = 8

# What a task returns, to be written as JSON.
Answer = dict[str, object]


@dataclass(frozen=True)
class Limits:
    """For one request. Sizes are in bytes. The `seconds` begin again after each part of an answer."""

    upload: int = 50_000_000
    question: int = 1_000_000
    seconds: float = 300
    memory: int = 4_000_000_000
    at_once: int = 64


class PageRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class PagePolicy(PageRequest):
    """A policy that restricts contacts, and its goal: to keep the share of people in `watch` under `limit`."""

    kind: Literal["smooth", "threshold", "pid"]
    watch: Annotated[tuple[str, ...], Field(min_length=1)]
    limit: Annotated[float, Field(gt=0, le=1)]


class Scenario(PageRequest):
    """The text of a model file, and what the page's controls lay over it."""

    text: str
    rule: PagePolicy | None = None
    values: dict[str, float] = Field(default_factory=dict)
    days: Annotated[int, Field(ge=1, le=MOST_DAYS)] = 365
    engine: str | None = None
    runs: Annotated[int, Field(ge=1, le=MOST_RUNS)] = 50
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 1


class ChosenSeries(PageRequest):
    name: str
    column: str | None = None
    kind: str | None = None


class TypedNumber(PageRequest):
    text: str


class TypedDate(PageRequest):
    text: str
    is_start: bool = False


class ExampleRequest(PageRequest):
    name: Literal["outbreak", "influenza"] = "outbreak"


ReadingOption = Literal[
    "since",
    "until",
    "date_column",
    "date_format",
    "sheet",
    "decimal",
    "weeks",
    "absent",
    "covers",
    "report_date",
    "revisions",
    "values",
    "encoding",
]
Attachment = Literal["previous", "population", "capacity", "capacity2", "capacity3", "capacity4"]
Period = Literal["day", "week"]


class DataRequest(PageRequest):
    """How to read the data file that follows the request."""

    file: Annotated[str, Field(min_length=1)]
    options: dict[ReadingOption, str] = Field(default_factory=dict)
    repair: list[str] = Field(default_factory=list)
    where: dict[str, list[str]] = Field(default_factory=dict)
    series: Annotated[list[ChosenSeries], Field(max_length=MOST_SERIES)] = Field(default_factory=list)

    def files(self, upload: bytes) -> dict[str, bytes]:
        """What was sent after the request, under the names by which it may be read."""
        return {self.file: upload}


class DiseaseFile(PageRequest):
    name: Annotated[str, Field(max_length=255)]
    text: str


class Subject(PageRequest):
    """A disease, of the library or else a file of its own; or the `text` of a model; or both. No name may be a path."""

    disease: str | None = None
    disease_file: DiseaseFile | None = None
    text: str | None = None

    @field_validator("disease")
    @classmethod
    def _is_in_library(cls, name: str | None) -> str | None:
        if name is not None and name not in disease_names():
            raise ValueError("it is not in the library")
        return name


class MeasuresRequest(Subject):
    """`measures` is the text of a file of them, or their tables."""

    measures: str | dict[str, dict[str, JsonValue]] | None = None


class AssessRequest(DataRequest, Subject):
    """`attached` gives the sizes of further files, which follow the data file in that order.

    With `by`, a population or a capacity may be one for each group. None stands for the attached file.
    `per` is the period of every capacity, or of each by its name. `in_parts` asks for each group as it is finished.
    """

    population: float | dict[str, float] | None
    capacity: dict[str, float | dict[str, float] | None] = Field(default_factory=dict)
    per: Period | dict[str, Period] | None = None
    by: str | None = None
    place: str | None = None
    measures: dict[str, dict[str, JsonValue]] | None = None
    in_parts: bool = False
    attached: dict[Attachment, Annotated[int, Field(ge=0)]] = Field(default_factory=dict)
    known: dict[str, str] = Field(default_factory=dict)
    immune: float | None = None
    days: int = 180
    delay: float = 3
    most_restriction: float = 0.8

    def files(self, upload: bytes) -> dict[str, bytes]:
        end = len(upload) - sum(self.attached.values())
        if end < 0:
            raise InputError("X002", "the files are shorter than the request says")
        found = {self.file: upload[:end]}
        for role, size in self.attached.items():
            found[ATTACHED[role]] = upload[end : end + size]
            end += size
        return found


class SeriesRequest(DataRequest, Subject):
    """For a forecast, Rt or a nowcast of the first series."""

    horizons: int | None = None
    window: int = 7
    si_mean: float | None = None
    si_sd: float | None = None


class FitRequest(DataRequest):
    text: str
    free: Annotated[list[str], Field(min_length=1)]
    population: float | None = None
    loss: Literal["least-squares", "poisson", "negative-binomial"] = "negative-binomial"


_Q = TypeVar("_Q", bound=PageRequest)


def parse_request(kind: type[_Q], text: bytes) -> _Q:
    try:
        return kind.model_validate_json(text)
    except ValidationError as error:
        fault = error.errors()[0]
    name = ".".join(map(str, fault["loc"])) or "the request"
    raise InputError("U001", f"{name}: {fault['msg'].removeprefix('Input ').removeprefix('Value error, ')}")


def event(kind: Literal["progress", "part", "result", "error"], content: object) -> bytes:
    """One line of an answer, which is any number of progress events and finished parts, then a result or an error."""
    return json.dumps({kind: plain(content)}, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def is_event(line: bytes, *kinds: str) -> bool:
    return line.startswith(tuple(f'{{"{kind}"'.encode() for kind in kinds))


def failure(error: EpiloopError) -> bytes:
    """`line` is given only where it is a line of the text that was sent."""
    place = error.place
    line = place.line if place and place.file == MODEL_FILE else None
    quote = place.text.strip() if place else ""
    return event(
        "error",
        {"code": error.code, "message": error.message, "hint": error.hint, "line": line, "quote": quote},
    )
