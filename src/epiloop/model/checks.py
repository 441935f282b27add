"""Checks that need the whole model: names, what each expression may refer to, cycles and ranges."""

import math
from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epiloop.errors import InputError, Place, suggest
from epiloop.model.definition import POLICY, POPULATION, RESTRICTION, Model
from epiloop.model.expressions.parser import NAME
from epiloop.model.expressions.tree import (
    Call,
    Expression,
    Name,
    Number,
    PerGroup,
    TimeSeries,
    depth,
    names,
    walk,
)
from epiloop.model.measure_definition import BURDEN, MEASURES

BUILT_IN = ("t", "N", "pi")
RESULT_AXES = ("run", "day", "date")
DEEPEST_DEFINITION = 160
MOST_COMPARTMENTS = 2000

# What an expression may depend on: parameters alone, compartments too, or counts of flows as well.
_Dependencies = Literal["parameters", "compartments", "flows"]


class _Use(NamedTuple):
    """An expression, the words that name it in an error, and what it may depend on."""

    expression: Expression
    where: str
    place: Place | None
    reach: _Dependencies


def check_model(model: Model) -> None:
    """Raise an `InputError` for the first fault."""
    if not model.expansion:
        check_names(model)
    _check_targets(model)
    _check_stages(model)
    _check_uses(model)
    for name, parameter in model.parameters.items():
        stated = [(parameter.value, parameter.place)]
        stated += [(change.set[name], change.place) for change in model.changes if name in change.set]
        for value, place in stated:
            if isinstance(value, Number | PerGroup | TimeSeries):
                check_range(
                    name, value.value if isinstance(value, Number) else value.values, parameter.range, place
                )
    if model.population is None and not model.initial:
        raise InputError("M004", '"population" is missing', model.document.place())


def range_text(bounds: tuple[float, float]) -> str:
    low, high = bounds
    if high == math.inf:
        return "above 0" if low == math.ulp(0.0) else f"at least {low:g}"
    return f"at most {high:g}" if low == -math.inf else f"from {low:g} to {high:g}"


def check_range(
    name: str, values: ArrayLike, bounds: tuple[float, float], place: Place | None = None
) -> None:
    given = np.asarray(values)
    if not given.ndim and bounds[0] <= float(given) <= bounds[1]:
        return
    outside = given[(given < bounds[0]) | (given > bounds[1])]
    if outside.size:
        message = f'"{name.removeprefix(POLICY)}" is {outside[0]:g}, and must be {range_text(bounds)}'
        raise InputError("M016", message, place)


def definitions(model: Model) -> Mapping[str, Expression]:
    """What each parameter and output stands for."""

    def find() -> dict[str, Expression]:
        outputs = {name: formula.value for name, formula in model.outputs.items()}
        return {name: parameter.value for name, parameter in model.parameters.items()} | outputs

    return model.cached("definitions", find)


def reachable_names(model: Model, expression: Expression) -> set[str]:
    """Every name that an expression depends on, directly, through definitions or through changes."""
    stated = sources(model)
    found: set[str] = set()
    pending = names(expression)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += [inner for source in stated.get(name, ()) for inner in names(source)]
    return found


def contact_species(expression: Expression) -> set[Expression | None]:
    """The second argument of each contact() in an expression, or None where it has one argument."""
    found = (node for node in walk(expression) if isinstance(node, Call) and node.op == "contact")
    return {node.args[1] if node.args[1:] else None for node in found}


def contacts_used(model: Model) -> set[Expression | None]:
    """`contact_species` of all that the flows rest on."""
    stated = sources(model)
    rates = Call("+", tuple(flow.value for flow in model.flows.values()))
    behind = [source for name in reachable_names(model, rates) for source in stated.get(name, ())]
    return contact_species(Call("+", (rates, *behind)))


def uses_contact(model: Model) -> bool:
    """Whether a flow rests on contacts of people, which `restriction` cuts."""
    biting = [Name(name) for name, each in model.species.items() if model.people[0] in each.hosts]
    return not contacts_used(model).isdisjoint([None, *biting])


def sources(model: Model) -> Mapping[str, list[Expression]]:
    """Every expression that each parameter and output may come to depend on, its declared value first."""
    return model.cached("sources", lambda: _find_sources(model))


def _find_sources(model: Model) -> dict[str, list[Expression]]:
    found = {name: [value] for name, value in definitions(model).items()}
    for change in model.changes:
        for name, value in (*change.set.items(), *change.scale.items()):
            found[name] += [value, *change.times]
    for name, factor in model.factors.items():
        found[name].append(factor)
    return found


def check_names(model: Model) -> None:
    if len(model.compartments) > MOST_COMPARTMENTS:
        message = f"the model has more than {MOST_COMPARTMENTS:,} compartments"
        raise InputError("M011", message, model.document.place("compartments"), "Use [strata] for groups.")
    stated = model.document.content.get("parameters", {})
    own_outputs = model.document.content.get("outputs", {})
    layers = [f"{RESTRICTION}.{layer}" for stratum in model.strata for layer in stratum.contacts]
    layers += [f"{RESTRICTION}.{layer}" for layer in (*model.individuals.layer_names, *model.species)]
    sections = {
        "parameters": [name for name in model.parameters if name in stated or name == RESTRICTION],
        "compartments": model.compartments,
        "flows": model.flows,
        # An estimate adds outputs such as I[child], which no file can spell.
        "outputs": [name for name in model.outputs if name in own_outputs or not name.endswith("]")],
    }
    axes = (*RESULT_AXES, *(stratum.name for stratum in model.strata))
    taken: dict[str, str] = {}
    for section, declared in sections.items():
        for name in declared:
            place = model.document.place(section, name)
            if name.startswith(f"{RESTRICTION}.") and name not in layers:
                message = f'"{name}" names no contact layer'
                raise InputError("M012", message, place, suggest(name, layers))
            is_added = BURDEN in model.outputs and name.startswith(MEASURES) and name not in own_outputs
            if not NAME.fullmatch(name) and name not in layers and not is_added:
                hint = "A name is made of letters, digits and _, and does not start with a digit."
                raise InputError("M014", f'"{name}" in {section} is not a valid name', place, hint)
            if name in taken:
                raise InputError(
                    "M014", f'"{name}" is declared in {taken[name]} and again in {section}', place
                )
            if section in ("compartments", "outputs") and name in axes:
                raise InputError("M014", f'"{name}" is already a column of every result', place, "Rename it.")
            if (
                section == "parameters"
                and name == POPULATION
                and model.population is None
                and not model.initial
            ):
                hint = 'Move "population" above the first [table].'
                raise InputError("M004", '"population" is missing', place, hint)
            taken[name] = section


def _check_targets(model: Model) -> None:
    """What changes, policies and goals act on must be parameters, and must have an effect."""
    settable = [name for name in model.parameters if not name.startswith(POLICY)]
    targets: list[tuple[str, Place | None]] = [
        (name, model.document.place("changes", at, key, name))
        for at, change in enumerate(model.changes)
        for key in ("set", "scale")
        for name in getattr(change, key)
    ]
    targets += [(name, policy.place) for policy in model.policies for name in policy.driven]
    if model.goal:
        targets += [(name, model.document.place("goal", "controls", name)) for name in model.goal.controls]
    for name, place in targets:
        if model.expansion and name in model.expansion.parts and name in model.expansion.declared.parameters:
            listed = ", ".join(model.expansion.parts[name])
            hint = f"Name one of {listed}; or multiply it by a new parameter, and name that."
            raise InputError(
                "M034", f'"{name}" has a part for each group, and here it must be one value', place, hint
            )
        if name not in settable:
            hint = 'Use "move" for people.' if name in model.compartments else suggest(name, settable)
            raise InputError("M012", f'"{name}" is not a parameter', place, hint)
    if (restricted := model.parameters[RESTRICTION]).value != Number(0.0):
        targets.append((RESTRICTION, restricted.place or model.document.place()))
    for name, place in dict.fromkeys(targets):
        check_restriction_acts(model, name, place)


def check_restriction_acts(model: Model, name: str, place: Place | None = None) -> None:
    whole, _, layer = name.partition(".")
    is_species = layer in model.species
    if whole != RESTRICTION or (Name(layer) in contacts_used(model) if is_species else uses_contact(model)):
        return
    if not any(name in reachable_names(model, flow.value) for flow in model.flows.values()):
        term = f"contact(I, {layer})" if is_species else "contact(I)"
        message = f'"{name}" would have no effect, because no flow uses {term if is_species else "contact()"}'
        raise InputError("M018", message, place, f'Write infection with it, as in rate = "beta * {term}".')


def _check_stages(model: Model) -> None:
    stages: dict[str | None, int] = {}
    for name, flow in model.flows.items():
        if flow.stages > 1 and stages.setdefault(flow.source, flow.stages) != flow.stages:
            message = (
                f'flow "{name}" has {flow.stages} stages, and another from there has {stages[flow.source]}'
            )
            raise InputError("M015", message, flow.place)
    for name, flow in model.flows.items():
        if not flow.per_person and (staged := stages.keys() & flow.takes.keys()):
            message = f'flow "{name}" takes a total from {staged.pop()}, which has stages'
            raise InputError("M015", message, flow.place, 'Give it a "rate".')


def _uses(model: Model) -> Iterator[_Use]:
    for name, parameter in model.parameters.items():
        reach: _Dependencies = "parameters" if name.startswith(POLICY) else "compartments"
        yield _Use(parameter.value, f'parameter "{name}"', parameter.place, reach)
    for name, flow in model.flows.items():
        yield _Use(flow.value, f'flow "{name}"', flow.place, "compartments")
    for name, formula in model.outputs.items():
        yield _Use(formula.value, f'output "{name}"', formula.place, "flows")
    for name, formula in model.initial.items():
        yield _Use(formula.value, f'the initial value of "{name}"', formula.place, "compartments")
    if model.population:
        yield _Use(model.population.value, "the population", model.population.place, "parameters")
    for change in model.changes:
        for time in change.times:
            yield _Use(time, "the time of a change", change.place, "parameters")
        values = [change.when] if change.when else []
        values += [*change.set.values(), *change.scale.values(), *change.assign.values()]
        for value in (*values, *(move.amount for move in change.moves)):
            yield _Use(value, "a change", change.place, "compartments")
    for stratum in model.strata:
        weights = [weight for weight, _ in stratum.transmission]
        for formula in (*weights, *(movement.rate for movement in stratum.movement.values())):
            yield _Use(formula.value, f'stratum "{stratum.name}"', formula.place, "compartments")
    for where, formula in model.individuals.formulas.items():
        yield _Use(formula.value, where, formula.place, "compartments")
    for policy in model.policies:
        for tree in [*policy.watched.values(), *([policy.among] if policy.among else [])]:
            yield _Use(tree, "what the policy watches", policy.place, "flows")
    if goal := model.goal:
        for formula in (*goal.formulas, *(budget.spent for budget in goal.budgets)):
            yield _Use(formula.value, "the goal", formula.place, "flows")
        for budget in goal.budgets:
            yield _Use(budget.limit.value, "a budget", budget.limit.place, "parameters")


def expressions_in_use(model: Model) -> list[tuple[Expression, Place | None]]:
    return [(use.expression, use.place) for use in _uses(model)]


def names_in_use(model: Model) -> set[str]:
    return {name for use in _uses(model) for name in names(use.expression)}


def _check_uses(model: Model) -> None:
    known = dict.fromkeys([*model.parameters, *model.compartments, *model.flows, *model.outputs, *BUILT_IN])
    known |= dict.fromkeys(model.individuals.attributes)
    uses = list(_uses(model))
    for use in uses:
        for name in names(use.expression):
            if name not in known:
                raise InputError(
                    "M012", f'unknown name "{name}" in {use.where}', use.place, suggest(name, known)
                )
        if contact_species(use.expression) - {None, *map(Name, model.species)}:
            message = f"the second argument of contact() in {use.where} must name a species"
            hint = f"Choose from {', '.join(model.species)}." if model.species else "Declare [species.NAME]."
            raise InputError("M013", message, use.place, hint)
        _check_sums(model, use)
    depths, roots = _resolve(model)
    compartments = set(model.compartments)
    for use in uses:
        if depth(use.expression, depths) > DEEPEST_DEFINITION:
            message = f"{use.where} is nested more than {DEEPEST_DEFINITION} deep with its definitions"
            raise InputError("M011", message, use.place)
        for root in sorted({root for name in names(use.expression) for root in roots.get(name, {name})}):
            if root in model.flows and use.reach != "flows":
                if use.reach == "compartments" and root not in _read_now(model, use.expression):
                    continue
                hint = "Only outputs, a policy's watch and a goal can count a flow. lag() reads its rate."
                raise InputError("M017", f'{use.where} depends on the flow "{root}"', use.place, hint)
            if root in compartments and use.reach == "parameters":
                raise InputError("M017", f'{use.where} depends on the compartment "{root}"', use.place)


def _read_now(model: Model, expression: Expression) -> set[str]:
    """As `reachable_names`, without what is read only as it was in the past."""
    stated = sources(model)
    found: set[str] = set()
    pending = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, Call):
            pending += node.args[1:] if node.op == "lag" else node.args
        elif isinstance(node, Name) and node.name not in found:
            found.add(node.name)
            pending += stated.get(node.name, ())
    return found


def _check_sums(model: Model, use: _Use) -> None:
    strata = [stratum.name for stratum in model.strata]
    for name in (name for node in walk(use.expression) if isinstance(node, Call) for name in node.over):
        if name not in strata:
            message = f'sum() in {use.where} is over "{name}", which is not a stratum'
            raise InputError("M012", message, use.place, suggest(name, strata) or "Add terms with +.")


def _resolve(model: Model) -> tuple[Mapping[str, int], Mapping[str, set[str]]]:
    """Each definition's full depth, and the compartments and flows that it rests on."""
    stated = sources(model)
    # In a change, a parameter's own name means its declared value, so that is no cycle.
    needs = {
        name: [*names(value), *(inner for later in changed for inner in names(later) if inner != name)]
        for name, (value, *changed) in stated.items()
    }
    try:
        order = [name for name in TopologicalSorter(needs).static_order() if name in stated]
    except CycleError as error:
        cycle = error.args[1][::-1]
        place = (model.parameters.get(cycle[0]) or model.outputs[cycle[0]]).place
        raise InputError(
            "M017", f'"{cycle[0]}" is defined through itself: {" → ".join(cycle)}', place
        ) from None
    depths: dict[str, int] = {}
    roots: dict[str, set[str]] = {}
    for name in order:
        depths[name] = max(depth(source, depths) for source in stated[name])
        roots[name] = {root for inner in needs[name] for root in roots.get(inner, {inner})}
    return depths, roots
