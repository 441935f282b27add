"""The checked, immutable model that every other layer starts from."""

import copyreg
import datetime
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar, cast

from epiloop.errors import Place
from epiloop.model.agent_definition import Individuals
from epiloop.model.distributions import Distribution
from epiloop.model.expressions.tree import Expression, Floats
from epiloop.model.expressions.tree import Formula as Formula
from epiloop.model.measure_definition import Measure
from epiloop.model.time_units import DAY, Dimension, TimeUnit
from epiloop.model.toml.document import Document, Table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from epiloop.readers.options import ReadOptions

RESTRICTION = "restriction"
POPULATION = "population"
# A policy's settings are parameters under this prefix, so that they are set, swept and fitted like any other.
POLICY = "policy."

_T = TypeVar("_T")


@dataclass(frozen=True)
class Parameter:
    """`range` bounds the value, and `plausible` is its 95% prior interval."""

    value: Expression
    range: tuple[float, float] = (-math.inf, math.inf)
    plausible: tuple[float, float] | None = None
    about: str = ""
    place: Place | None = None


@dataclass(frozen=True)
class Priority:
    """The groups of one stratum that a total serves, by index, in the order of their turns."""

    stratum: str
    order: tuple[int, ...]


@dataclass(frozen=True)
class Flow:
    """A transition. `takes` and `gives` are its stoichiometry: who leaves and enters each compartment in one event.

    `value` is a per-capita rate if `per_person`, and otherwise people a day. With `stages` the stay is Erlang.
    """

    takes: Mapping[str, float]
    gives: Mapping[str, float]
    value: Expression
    per_person: bool
    stages: int = 1
    place: Place | None = None
    priority: Priority | None = None

    @property
    def source(self) -> str | None:
        return next(iter(self.takes), None)

    @property
    def target(self) -> str | None:
        return next(iter(self.gives), None)


@dataclass(frozen=True)
class Move:
    """People, or a share of those in `source`, whom a change moves at once. None is outside the model.

    With `onward`, they go to the next group of that stratum, and keep their stage. A `simultaneous` move reads the
    state that the move before it read.
    """

    source: str | None
    target: str | None
    amount: Expression
    is_share: bool
    onward: str | None = None
    simultaneous: bool = False


@dataclass(frozen=True)
class Change:
    """An event: it happens `at` a time, and again `every` so many days, or each time that `when` turns true."""

    at: Expression | None = None
    until: Expression | None = None
    when: Expression | None = None
    at_start: bool = True
    set: Mapping[str, Expression] = field(default_factory=dict)
    scale: Mapping[str, Expression] = field(default_factory=dict)
    moves: tuple[Move, ...] = ()
    assign: Mapping[str, Expression] = field(default_factory=dict)
    place: Place | None = None
    every: Expression | None = None

    @property
    def times(self) -> list[Expression]:
        """Those of `at`, `until` and `every` that it has."""
        return [time for time in (self.at, self.until, self.every) if time is not None]


# One group of one stratum, by the index of each, across all other strata; or None for everyone.
Region = tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class Policy:
    """A feedback controller, which measures `watched` and sets the parameters in `driven`.

    Its numeric settings are the model's parameters that `paths` lists, each with its place in `table`.
    A table with `each` gives one policy for each region, and they share their settings.
    """

    kind: str
    watched: Mapping[str, Expression]
    driven: tuple[str, ...]
    prefix: str
    paths: Mapping[str, tuple[str | int, ...]]
    table: Table
    levels: int = 0
    seniors: Expression | None = None
    among: Expression | None = None
    rule: Callable[..., Any] | None = None
    # The model that an mpc policy plans with. Values given later change the epidemic, and not this.
    assumed: "Model | None" = None
    region: Region = None
    place: Place | None = None
    # The settings that are a time or a rate. They are held in days, whatever the file's unit.
    dimensions: Mapping[str, Dimension] = field(default_factory=dict)
    # The measure whose trigger it is. Triggers that watch the same series see the same noise.
    measure: str | None = None

    @property
    def in_python(self) -> bool:
        return self.kind in ("python", "mpc")


@dataclass(frozen=True)
class Condition(Formula):
    """A constraint: an inequality, or several joined by `and` or `or`."""

    text: str = ""


@dataclass(frozen=True)
class Budget:
    """An integral constraint: `spent`, summed over the days, may reach `limit`."""

    spent: Formula
    limit: Formula
    text: str


@dataclass(frozen=True)
class Goal:
    """An optimal control problem: bounds on the control inputs, an objective and constraints.

    `always` holds the path constraints and `final` the terminal ones, and each must hold in each of `regions`.
    `separate` gives the strata by which a control input differs.
    """

    controls: Mapping[str, tuple[float, float]]
    minimize: Formula | None
    always: tuple[Condition, ...]
    final: tuple[Condition, ...]
    regions: tuple[Region, ...] = (None,)
    minimize_peak: Formula | None = None
    budgets: tuple[Budget, ...] = ()
    separate: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def formulas(self) -> list[Formula]:
        """The terms of the objective, and the path and terminal constraints."""
        return [*filter(None, (self.minimize, self.minimize_peak)), *self.always, *self.final]


@dataclass(frozen=True, eq=False)
class Movement:
    """People in `compartments` go from group i to group j at `rate * matrix[i, j]` each."""

    matrix: "csr_array"
    rate: Formula
    compartments: tuple[str, ...]
    is_ageing: bool = False


@dataclass(frozen=True, eq=False)
class Stratum:
    """One way to divide the population. In every matrix of `contacts`, row i is who may be infected.

    With no contacts, its groups mix evenly or, when `separate`, not at all. `transmission` lists
    weights, each with the pairs of groups that it applies to. It divides only its
    `compartments`, if it lists any.
    """

    name: str
    groups: tuple[str, ...]
    population: Floats | None
    contacts: Mapping[str, "csr_array"]
    separate: bool
    transmission: tuple[tuple[Formula, "csr_array"], ...]
    movement: Mapping[str, Movement]
    compartments: tuple[str, ...] = ()


# The label of a group for each of some strata, by name.
Cell = Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Expansion:
    """How a model came from the one `declared`, whose `strata` were written out as plain compartments.

    `parts` gives the cell of each part of each name that has any: I.a and I.b of I. The groups of the strata that are
    `passed_on` are strains. `unreported` outputs only give names to sums of parts. `values` holds each parameter and
    initial value as it was written out.
    """

    declared: "Model"
    strata: tuple[Stratum, ...]
    passed_on: tuple[str, ...]
    parts: Mapping[str, Mapping[str, Cell]]
    unreported: frozenset[str]
    values: Mapping[str, Expression]


@dataclass(frozen=True)
class Species:
    """A second host or a vector. In contact(X, species), X is a share of everyone in the compartments `hosts`.

    Its contacts stay `within` the groups of those strata, and are even across the others. `population` names the
    parameter with its number on day 0, of which its first compartment takes whoever is left.
    """

    compartments: tuple[str, ...]
    hosts: tuple[str, ...]
    within: tuple[str, ...]
    population: str | None


@dataclass(frozen=True, eq=False)
class Observation:
    """How one series, or one for each group, is reported: the quantity that it is `of`, and its `family`.

    `file` is a path or a table, and None stands for the one that a fit is given. `settings` holds the ascertainment
    and the delay. They and `period` are in days. A `dispersion` of None is estimated.
    """

    of: str
    family: str
    file: Any
    column: str
    options: "ReadOptions"
    settings: Mapping[str, float]
    dispersion: float | None
    denominator: str | float | None
    censored_below: float | None
    period: float | None
    place: Place


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A checked, immutable compartmental model or scenario. Make one with `epiloop.load`.

    Attributes
    ----------
    name, about : str
        Its name, and a line on what it is.
    compartments : tuple of str
        The compartments, in the order of the file, except that the first holds people.
    people, not_people : tuple of str
        Those that `N`, `population` and attack rates count; and the others, such as water or vectors.
    species : mapping of str to Species
        The other hosts and the vectors.
    infected : tuple of str
        Those that carry the infection, on which R0 rests.
    infected_people : tuple of str
        Those of them that hold people, on which the attack rate rests.
    start : datetime.date or None
        The date of day 0.
    time_unit : TimeUnit
        The `name` of its file's unit of time, and its length in `days`. Flows, changes and policies have been
        converted to days. Parameters are as the file states them.
    discrete : bool
        Whether time moves in steps of a day, so that each rate is a daily probability.
    signed : bool
        Whether compartments and flows may be negative.
    population : Formula or None
        The people on day 0. None means the sum of the initial values.
    parameters : mapping of str to Parameter
        These include `restriction` and, under the prefix "policy.", each policy's settings.
    initial, outputs : mapping of str to Formula
        The initial values by compartment, and the further columns of a result.
    flows : mapping of str to Flow
        The transitions between compartments.
    changes : tuple of Change
        Scheduled and state-triggered events.
    strata : tuple of Stratum
        The ways in which the population is divided into groups.
    policies : tuple of Policy
        The feedback controllers, one for each region where a policy has `each`.
    goal : Goal or None
        The control inputs, objective and constraints.
    observations : mapping of str to Observation
        How each series is reported, and where its reports are.
    priors : mapping of str to Distribution or (low, high)
        What `fit` assumes of each value before the data: a named distribution, or a 95% range.
    measures : mapping of str to Measure
        The interventions on offer. Those in use have their level, effect and compliance among the parameters.
    factors : mapping of str to expression
        What measures multiply a parameter by, after all changes and policies. For a restriction, they multiply the
        contacts that it leaves.
    expansion : Expansion or None
        Where a stratum divides only some compartments, or a flow crosses it, its groups are compartments, flows
        and parameters of their own, such as I.a and I.b, and it is not among `strata`. This says how they belong.
    declared : Model
        The model before that, with every stratum, and no policy or goal; or else this one.
    reported_outputs : tuple of str
        The outputs that a result holds.
    document : Document
        The merged content of the files, and the line that states each key.
    individuals : Individuals
        What only the network and agent-based engines use.
    shape : tuple of int
        The number of groups in each stratum.
    groups : int
        Their product, which is 1 without strata.

    Examples
    --------
    >>> model = epiloop.load("sir")
    >>> isinstance(model, epiloop.Model), model.infected, model.groups
    (True, ('I',), 1)
    """

    name: str
    about: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    start: datetime.date | None
    discrete: bool
    signed: bool
    population: Formula | None
    parameters: Mapping[str, Parameter]
    initial: Mapping[str, Formula]
    flows: Mapping[str, Flow]
    outputs: Mapping[str, Formula]
    changes: tuple[Change, ...]
    strata: tuple[Stratum, ...]
    policies: tuple[Policy, ...]
    goal: Goal | None
    document: Document
    individuals: Individuals = field(default_factory=Individuals)
    not_people: tuple[str, ...] = ()
    time_unit: TimeUnit = DAY
    species: Mapping[str, Species] = field(default_factory=dict)
    expansion: Expansion | None = None
    observations: Mapping[str, Observation] = field(default_factory=dict)
    measures: Mapping[str, Measure] = field(default_factory=dict)
    factors: Mapping[str, Expression] = field(default_factory=dict)
    priors: Mapping[str, Distribution | tuple[float, float]] = field(default_factory=dict)
    # What other layers have derived from this model, such as its machine code.
    derived: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def people(self) -> tuple[str, ...]:
        return tuple(name for name in self.compartments if name not in self.not_people)

    @property
    def infected_people(self) -> tuple[str, ...]:
        return tuple(name for name in self.infected if name not in self.not_people)

    @property
    def declared(self) -> "Model":
        return self.expansion.declared if self.expansion else self

    @cached_property
    def reported_outputs(self) -> tuple[str, ...]:
        unreported = self.expansion.unreported if self.expansion else ()
        return tuple(name for name in self.outputs if name not in unreported)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(stratum.groups) for stratum in self.strata)

    @cached_property
    def groups(self) -> int:
        return math.prod(self.shape)

    def cached(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """What `compute` derives from this model, kept under `key`."""
        if key not in self.derived:
            self.derived[key] = compute()
        return cast(_T, self.derived[key])

    def axis(self, stratum: str) -> int:
        """Where a stratum stands in `strata` and `shape`."""
        return [each.name for each in self.strata].index(stratum)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "derived": {}}  # machine code does not travel

    def __repr__(self) -> str:
        groups = "".join(f", {len(stratum.groups):,} by {stratum.name}" for stratum in self.strata)
        return f"<Model {self.name!r}: {' '.join(self.compartments)}{groups}>"


def _read_only(entries: dict[Hashable, object]) -> "MappingProxyType[Hashable, object]":
    return MappingProxyType(entries)


# A model's tables are read-only views, which `pickle`, `copy` and so `multiprocessing` refuse by default.
copyreg.pickle(MappingProxyType, lambda view: (_read_only, (dict(view),)))
