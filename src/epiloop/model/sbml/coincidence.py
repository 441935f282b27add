"""Events with different triggers that fire at one moment, and touch the same values."""

from collections.abc import Mapping
from dataclasses import replace

from epiloop.model.expression import COMPARISONS, Call, Expression, Name, Number, call, walk
from epiloop.model.sbml.events import MOMENT, Event, in_order, later, on_time
from epiloop.model.sbml.mathml import TIME
from epiloop.model.sbml.symbols import Symbols, reach


def arranged(
    symbols: Symbols, events: list[Event], definitions: Mapping[str, Expression]
) -> tuple[list[Event], list[str]]:
    """The events in the order to apply them, and the states that keep values from before any applied."""

    def reads(event: Event) -> set[str]:
        return {name for value in event.values.values() for name in reach(value, definitions)}

    def interact(one: Event, other: Event) -> bool:
        return bool(one.values.keys() & {*other.values, *reads(other)} or other.values.keys() & reads(one))

    # Changes at a time apply before conditions are tested, so one that vies with a condition must become one.
    conditional = [event for event in events if event.at is None]
    events = [
        _as_condition(event)
        if any(_may_coincide(event, other) and interact(event, other) for other in conditional)
        else event
        for event in events
    ]
    ordered, keepers = in_order(symbols, events, definitions), []
    memory: list[str] = []
    for at, event in enumerate(ordered):
        altered = {name for other in ordered[:at] if _may_coincide(event, other) for name in other.values}
        held = {
            name: symbols.new_name(f"{event.element.getId() or 'event'}_{name}")
            for name, value in event.values.items()
            if event.element.getUseValuesFromTriggerTime() and altered & reach(value, definitions)
        }
        if held:
            keepers.append(replace(event, values={kept: event.values[name] for name, kept in held.items()}))
            ordered[at] = replace(
                event, values={**event.values, **{n: Name(kept) for n, kept in held.items()}}
            )
            memory += held.values()
    return keepers + ordered, memory


def _moment(event: Event) -> Expression:
    assert event.at is not None
    return later(event.at, Number(MOMENT)) if event.just_after else event.at


def _as_condition(event: Event) -> Event:
    return event if event.at is None else replace(event, at=None, when=call(">=", TIME, _moment(event)))


def _edges(event: Event) -> tuple[set[Expression], set[Expression]]:
    """The moments, and the other comparisons, at which a trigger can turn true."""
    if event.when is None:
        return {_moment(event)}, set()
    tests = [node for node in walk(event.when) if isinstance(node, Call) and node.op in COMPARISONS]
    moments = {on_time(test)[1] for test in tests if on_time(test)[0]}
    others: set[Expression] = {test for test in tests if not on_time(test)[0]}
    return moments | ({Number(0.0)} if event.at_start else set()), others


def _may_coincide(one: Event, other: Event) -> bool:
    (moments, tests), (other_moments, other_tests) = _edges(one), _edges(other)
    is_open = not all(isinstance(moment, Number) for moment in moments | other_moments)
    return bool(tests & other_tests or moments & other_moments or (moments and other_moments and is_open))
