"""A document to a checked model."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from types import MappingProxyType

from epiloop.errors import InputError
from epiloop.garbage_collection import collector_paused
from epiloop.model.checks import check_model
from epiloop.model.definition import RESTRICTION, Change, Flow, Formula, Model, Move, Parameter
from epiloop.model.expansion.model import expanded
from epiloop.model.expressions.tree import Expression, Number
from epiloop.model.groups import split_selection
from epiloop.model.loading.lint import lint_model
from epiloop.model.loading.measure_files import MeasuresLike, load_measures
from epiloop.model.loading.overrides import with_assumptions
from epiloop.model.loading.priors import with_priors
from epiloop.model.loading.reading import read_document
from epiloop.model.loading.unit_checks import check_time_unit
from epiloop.model.measure_definition import MEASURES, Measure
from epiloop.model.measures.offers import mentioned, with_levels, with_named, with_offer, with_stated_inputs
from epiloop.model.measures.reading import read_measures
from epiloop.model.sections.agents import implied_by_agents, read_individuals
from epiloop.model.sections.between_groups import counted_movement, read_ageing, read_priority
from epiloop.model.sections.goal import read_goal
from epiloop.model.sections.observations import observed_outputs, with_observations
from epiloop.model.sections.policy import read_policies
from epiloop.model.sections.species import read_species, settle_people
from epiloop.model.sections.strata import (
    gather_restrictions,
    read_population,
    read_strata,
    starts_with_counts,
)
from epiloop.model.sections.values import Values, as_date
from epiloop.model.time_units import UNITS
from epiloop.model.toml.document import Document, Table, catalog_names
from epiloop.model.toml.lines import KeyPath
from epiloop.model.toml.schema import (
    ChangeTable,
    FlowTable,
    ModelTable,
    MoveTable,
    ParameterTable,
    PolicyTable,
    validated,
)

ModelLike = Model | str | os.PathLike[str] | Table


def load(source: ModelLike) -> Model:
    """Read and check a model.

    Parameters
    ----------
    source : str, path, dict or Model
        A catalog name (see `models`), a TOML or SBML file, or a dictionary laid out like a model file. A catalog
        name wins over a file of the same name. A `Model` is returned as it is.

    Returns
    -------
    Model
        Every function that takes a model takes this too, and then compiles it only once.

    Raises
    ------
    InputError
        If the model cannot be found or is not valid. The error quotes the line at fault.

    Examples
    --------
    >>> epiloop.load("sir").compartments
    ('S', 'I', 'R')
    >>> epiloop.load({"extends": "sir", "name": "milder", "parameters": {"beta": 0.15}})
    <Model 'milder': S I R>
    """
    if isinstance(source, Model):
        return source
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError("M001", f"a model is a name, a path or a dictionary, not {type(source).__name__}")
    if isinstance(source, str) and source in catalog_names():
        return _from_catalog(source)
    return build(read_document(source))


def load_with_measures(source: ModelLike, measures: MeasuresLike | None) -> Model:
    """With `measures` on offer, which the model's file may name."""
    if measures is None:
        return load(source)
    offered = load_measures(measures)
    if isinstance(source, str | os.PathLike | Mapping):
        return build(read_document(source), offered)
    return with_offer(load(source), offered)


@functools.cache
def _from_catalog(name: str) -> Model:
    return build(read_document(name))


@collector_paused()
def build(document: Document, offered: Mapping[str, Measure] | None = None) -> Model:
    """Validate the document, read each of its sections, then check and lint the whole.

    `offered` measures take the place of those that the document has and does not use.
    """
    content = dict(document.content)
    if start := as_date(content.get("start")):
        content["start"] = start
    table = validated(ModelTable, content, document)
    values = Values(document, table.start, {}, UNITS[table.time_unit])
    not_people = settle_people(table, values)
    strata = read_strata(table, values)
    values = dataclasses.replace(values, axes={stratum.name: stratum.groups for stratum in strata})
    gather_restrictions(table, strata)
    reader = _ModelReader(table, values)

    parameters = {name: reader.parameter(name, entry) for name, entry in table.parameters.items()}
    of_measures = {name: parameters.pop(name) for name in [*parameters] if name.startswith(MEASURES)}
    individuals = read_individuals(table, values)
    built_in, counts = implied_by_agents(table, individuals)
    others = read_species(table, strata, values)
    parameters |= built_in | others.parameters
    layers = [layer for stratum in strata for layer in stratum.contacts] + individuals.layer_names
    for name in (RESTRICTION, *(f"{RESTRICTION}.{layer}" for layer in (*layers, *others.species))):
        stated = parameters.get(name, Parameter(Number(0.0)))
        bounds = (max(stated.range[0], 0.0), min(stated.range[1], 1.0))
        about = stated.about or "share of contacts that is cut"
        parameters[name] = Parameter(stated.value, bounds, stated.plausible, about, stated.place)
    flows = {name: reader.flow(name, entry) for name, entry in table.flows.items()} | counts
    flows |= counted_movement(table, strata)

    model = Model(
        name=table.name,
        about=table.about,
        compartments=tuple(table.compartments),
        infected=tuple(reader.compartment(name, "infected", at) for at, name in enumerate(table.infected)),
        start=table.start,
        discrete=table.time == "discrete",
        signed=table.signed,
        population=read_population(table, strata, values),
        parameters=MappingProxyType(parameters),
        initial=MappingProxyType({name: reader.initial(name, raw) for name, raw in table.initial.items()}),
        flows=MappingProxyType(flows),
        outputs=MappingProxyType(
            {name: values.formula(raw, "outputs", name) for name, raw in table.outputs.items()}
            | others.outputs
            | observed_outputs(table, values)
        ),
        changes=tuple(reader.change(at, entry) for at, entry in enumerate(table.changes)),
        strata=strata,
        policies=(),
        goal=None,
        document=document,
        individuals=individuals,
        not_people=not_people,
        time_unit=values.unit,
        species=MappingProxyType(others.species),
        measures=MappingProxyType(read_measures(document) | dict(offered or {})),
    )
    check_time_unit(model)
    named = mentioned(model)
    model = _with_control(with_levels(expanded(model), named), table, values)
    model = with_stated_inputs(with_named(model, named), of_measures)
    model = with_offer(model, offered) if offered else model
    model = with_observations(model, table, values)
    check_model(model)
    model = with_priors(model, table.priors, values) if table.priors else model
    has_only_shares = table.population is None and model.population and model.population.value == Number(1.0)
    if has_only_shares and starts_with_counts(model):
        model = dataclasses.replace(model, population=None)
    lint_model(model)
    return with_assumptions(model)


def _with_control(model: Model, table: ModelTable, values: Values) -> Model:
    """With its goal and its policies, which act on the model as it is written out."""
    tables: dict[KeyPath, PolicyTable] = {("policy",): table.policy} if table.policy else {}
    tables |= {("policies", name): entry for name, entry in table.policies.items()}
    for path, entry in (*tables.items(), (("goal",), table.goal)):
        if entry and model.expansion and entry.each in [stratum.name for stratum in model.expansion.strata]:
            problem = f"cannot be {entry.each}, whose groups are compartments of their own"
            raise values.fault((*path, "each"), problem, "Name each group's part, as in I.a.", "M034")
    values = dataclasses.replace(values, axes={stratum.name: stratum.groups for stratum in model.strata})
    goal = read_goal(table.goal, values, model.parameters) if table.goal else None
    policies, settings = read_policies(tables, values, model.parameters, model.flows, goal)
    parameters = MappingProxyType({**model.parameters, **settings})
    return dataclasses.replace(model, parameters=parameters, policies=policies, goal=goal)


class _ModelReader:
    def __init__(self, table: ModelTable, values: Values) -> None:
        self.table = table
        self.values = values
        self.place = values.document.place
        self.compartments = dict.fromkeys(table.compartments)

    def compartment(self, name: object, *path: str | int) -> str:
        return self.values.compartment(name, self.compartments, *path)

    def end(self, raw: object, *path: str | int) -> str:
        """A compartment, or one of its groups, as in S[young]."""
        name, selection = split_selection(raw) if isinstance(raw, str) else (raw, None)
        self.compartment(name, *path)
        return str(name) if selection is None else f"{name}[{selection}]"

    def parameter(self, name: str, entry: ParameterTable) -> Parameter:
        path = ("parameters", name)
        low, high = entry.range or (-math.inf, math.inf)
        if not low <= high:
            raise self.values.fault((*path, "range"), "should be [lowest, highest]")
        if entry.plausible and not low < entry.plausible[0] < entry.plausible[1] < high:
            raise self.values.fault((*path, "plausible"), "should be [low, high], strictly inside the range")
        plausible = (entry.plausible[0], entry.plausible[1]) if entry.plausible else None
        value = self.values.value(entry.value, *path, "value")
        return Parameter(value, (low, high), plausible, entry.about, self.place(*path, "value"))

    def initial(self, name: str, raw: object) -> Formula:
        self.compartment(name.partition(".")[0] if self.table.strata else name, "initial", name)
        return Formula(self.values.value(raw, "initial", name, absent=0.0), self.place("initial", name))

    def flow(self, name: str, entry: FlowTable) -> Flow:
        path = ("flows", name)
        takes = self._ends(entry.source, *path, "from")
        gives = self._ends(entry.target, *path, "to")
        per_person = entry.rate is not None
        if per_person == (entry.total is not None):
            raise self.values.fault(
                path, 'needs either "rate" (per person) or "total" (people a day)', code="M015"
            )
        if takes == gives:
            raise self.values.fault(
                path, 'changes nothing: it needs a "from" and a "to" that differ', code="M015"
            )
        if per_person and list(takes.values()) != [1]:
            raise self.values.fault(
                path, 'has a rate per person, so it needs one "from"', 'Use "total".', "M015"
            )
        if entry.stages > 1 and not per_person:
            raise self.values.fault(path, 'has stages, so it needs a "rate"', code="M015")
        key = "rate" if per_person else "total"
        value = self.values.value(getattr(entry, key), *path, key, absent=None if per_person else 0.0)
        rate = self.values.unit.rate(value)
        priority = read_priority(self.table, name, self.values)
        return Flow(takes, gives, rate, per_person, entry.stages, self.place(*path, key), priority)

    def _ends(self, raw: object, *path: str | int) -> Mapping[str, float]:
        """The stoichiometry of a flow's `from` or `to`."""
        if raw is None:
            return MappingProxyType({})
        counts = raw if isinstance(raw, Mapping) else {self.end(raw, *path): 1}
        ends = {self.end(name, *path): self.values.number(count, *path) for name, count in counts.items()}
        if any(count <= 0 for count in ends.values()):
            raise self.values.fault(path, "needs counts above 0", code="M015")
        return MappingProxyType(ends)

    def change(self, index: int, entry: ChangeTable) -> Change:
        path = ("changes", index)
        values = self.values
        if (entry.at is None) == (entry.when is None):
            raise values.fault(path, 'needs either "at" (a day or date) or "when" (a condition)', code="M020")
        lasting = bool(entry.set or entry.scale)
        if not (lasting or entry.move or entry.assign or entry.ageing):
            problem = 'does nothing: it needs "set", "scale", "move", "assign" or "ageing"'
            raise values.fault(path, problem, code="M020")
        if entry.when is not None and lasting:
            hint = "A [policy] changes a parameter in response to the epidemic."
            raise values.fault(path, 'has "when", so it can only "move" or "assign" people', hint, "M020")
        if entry.until is not None and not lasting:
            raise values.fault((*path, "until"), 'ends only a "set" or a "scale"', code="M020")
        at = None if entry.at is None else values.day(entry.at, *path, "at")
        until = None if entry.until is None else values.day(entry.until, *path, "until")
        if isinstance(at, Number) and isinstance(until, Number) and until.value <= at.value:
            raise values.fault((*path, "until"), 'should come after "at"', code="M020")
        if isinstance(entry.move, list):
            moves = [self._move(raw, *path, "move", at) for at, raw in enumerate(entry.move)]
        else:
            moves = [self._move(entry.move, *path, "move")] if entry.move else []
        if entry.ageing:
            moves += read_ageing(entry.ageing, self.table.people or (), values, *path, "ageing")
        for name in entry.assign:
            self.compartment(name, *path, "assign", name)

        def entries(key: str, absent: float | None = None) -> Mapping[str, Expression]:
            stated = getattr(entry, key).items()
            return MappingProxyType(
                {name: values.value(raw, *path, key, name, absent=absent) for name, raw in stated}
            )

        return Change(
            at=at,
            until=until,
            when=None if entry.when is None else values.expression(entry.when, *path, "when"),
            at_start=entry.at_start,
            set=entries("set"),
            scale=entries("scale", absent=1.0),
            moves=tuple(moves),
            assign=entries("assign"),
            place=self.place(*path),
            every=None if entry.every is None else self._period(entry, *path, "every"),
        )

    def _period(self, entry: ChangeTable, *path: str | int) -> Expression:
        if entry.at is None:
            raise self.values.fault(path, 'repeats a change from its "at", so it needs one', code="M020")
        if entry.scale and entry.until is None:
            hint = (
                'Add "until", the end of its first period. To compound a factor, write it as a formula of t.'
            )
            raise self.values.fault(path, 'repeats a "scale" that never ends', hint, "M020")
        return self.values.unit.duration(self.values.expression(entry.every, *path))

    def _move(self, raw: object, *path: str | int) -> Move:
        entry = validated(MoveTable, raw, self.values.document, *path)
        is_share = entry.share is not None
        if (
            is_share == (entry.people is not None)
            or entry.source == entry.target
            or (is_share and not entry.source)
        ):
            problem = 'needs "from" or "to", and either "people" or a "share" of those in "from"'
            raise self.values.fault(path, problem, code="M020")
        key = "share" if is_share else "people"
        return Move(
            None if entry.source is None else self.end(entry.source, *path, "from"),
            None if entry.target is None else self.end(entry.target, *path, "to"),
            self.values.value(getattr(entry, key), *path, key, absent=0.0),
            is_share,
        )
