"""The parts of a model that read its past: `lag`, and fixed dwell times."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from epiloop.errors import InputError, Place
from epiloop.model.checks import expressions_in_use
from epiloop.model.definition import Model
from epiloop.model.expressions.printer import as_text
from epiloop.model.expressions.tree import Call, Expression, Name, Number, walk


def fixed_dwells(model: Model) -> dict[str, list[str]]:
    """The compartments in which the stay is fixed, each with the flows that end it."""
    found: dict[str, list[str]] = {}
    for name, dwell in model.individuals.dwell.items():
        if dwell.distribution == "fixed":
            found.setdefault(str(model.flows[name].source), []).append(name)
    return found


def lags(model: Model) -> dict[str, Place | None]:
    """The text of each lag, and a place that states it."""
    return model.cached(
        "lags",
        lambda: {
            as_text(node): place
            for expression, place in expressions_in_use(model)
            for node in walk(expression)
            if isinstance(node, Call) and node.op == "lag"
        },
    )


class LaggedStay(NamedTuple):
    """A stay that a lag of its inflow ends. `flaw` says why that does not account for everyone, if so."""

    length: Expression
    flaw: str | None


def lagged_stays(model: Model) -> dict[str, LaggedStay]:
    """The flows whose total is just the lag of a flow into their source."""
    found = {}
    for name, flow in model.flows.items() if lags(model) else ():
        past = next((node for node in walk(flow.value) if isinstance(node, Call) and node.op == "lag"), None)
        if past is None or flow.per_person or flow.value != model.time_unit.rate(past):
            continue
        inflow, length = past.args
        if isinstance(inflow, Name) and inflow.name in model.flows and list(flow.takes.values()) == [1]:
            source = str(flow.source)
            if model.flows[inflow.name].gives.get(source) == 1:
                found[name] = LaggedStay(length, next(_flaws(model, source, inflow.name, name), None))
    return found


def _flaws(model: Model, compartment: str, inflow: str, outflow: str) -> Iterator[str]:
    if compartment in model.initial and model.initial[compartment].value != Number(0.0):
        yield f"those in {compartment} on day 0"
    for name, flow in model.flows.items():
        if name not in (inflow, outflow) and compartment in (*flow.takes, *flow.gives):
            yield f'those who take "{name}"'
    for number, change in enumerate(model.changes, 1):
        ends = [end for move in change.moves for end in (move.source, move.target)]
        if compartment in (*ends, *change.assign):
            yield f"those whom change {number} moves"
    for stratum in model.strata:
        for name, movement in stratum.movement.items():
            if compartment in movement.compartments:
                yield f'those who move by "{name}"'


def lint_stays(model: Model, given: Collection[str] = ()) -> Iterator[str]:
    """`given` are the compartments to which a user has given people at the start."""
    for name, stay in lagged_stays(model).items():
        source = model.flows[name].source
        if flaw := stay.flaw or (source in given and f"those in {source} on day 0"):
            yield (
                f'flow "{name}" is the lag of one flow into {source}, so it overlooks {flaw}. '
                'For a stay of fixed length, give it a rate and dwell = "fixed".'
            )


def has_delays(model: Model) -> bool:
    return model.cached("has delays", lambda: bool(lags(model) or fixed_dwells(model)))


def refuse_lags(model: Model, user: str) -> None:
    """`user` names a command, an engine or a method that works from the present state alone."""
    for text, place in lags(model).items():
        hint = 'For a delay that works everywhere, pass people through a compartment with "stages".'
        raise InputError(
            "S009", f"{user} works from the present state alone, so it cannot follow {text}", place, hint
        )


def refuse_delays(model: Model, user: str) -> None:
    """As `refuse_lags`, for one that cannot follow a fixed dwell time either."""
    refuse_lags(model, user)
    for name, *_ in fixed_dwells(model).values():
        message = (
            f'{user} works from the present state alone, so it cannot follow the fixed dwell time of "{name}"'
        )
        hint = 'Give the flow "stages" in place of its dwell: many stages make a stay that is nearly fixed.'
        raise InputError("S040", message, model.flows[name].place, hint)
