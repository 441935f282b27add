"""Events to changes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from epiloop.model.expression import COMPARISONS, Call, Expression, Name, Number, call, names
from epiloop.model.sbml.mathml import ONE, TIME, UNDEFINED, ZERO
from epiloop.model.sbml.symbols import Symbols, reach

# "time > 5" is false on day 5 itself, so it takes effect this many days later.
MOMENT = 1e-8
NEVER = 1e300
_SETTLING = 1e-6
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Event:
    """It happens `at` a time that is known from the start, or else `when` a condition turns true."""

    element: Any
    values: Mapping[str, Expression]
    priority: float
    delay: Expression
    when: Expression | None
    at: Expression | None = None
    just_after: bool = False

    @property
    def label(self) -> str:
        return str(self.element.getName() or self.element.getId())

    @property
    def at_start(self) -> bool:
        return not self.element.getTrigger().getInitialValue()


def read_events(symbols: Symbols, model: Any) -> list[Event]:
    found, read = [], symbols.formulas.read
    for element in model.getListOfEvents():
        values = {
            symbols.names[each.getVariable()]: symbols.amount(each.getVariable(), each)
            for each in element.getListOfEventAssignments()
            if each.isSetMath()
        }
        trigger, priority, delay = (
            read(part) if part is not None and part.isSetMath() else ZERO
            for part in (element.getTrigger(), element.getPriority(), element.getDelay())
        )
        if not isinstance(priority, Number):
            raise symbols.source.unsupported("an event priority that is not a plain number", element)
        if values and trigger != ZERO:
            found.append(Event(element, values, priority.value, delay, trigger))
    return found


def timed(symbols: Symbols, event: Event, is_fixed: Callable[[Expression], bool]) -> Event:
    """The event with its trigger in the form that engines meet exactly, and its delay applied."""
    assert event.when is not None
    element, op, moment = event.element, *on_time(event.when)
    if op in (">", ">=", "==") and is_fixed(moment):
        # A trigger that already holds on day 0 fires only if it counts as false before.
        at: Expression
        if event.at_start and op != "==":
            at = Number(max(moment.value, 0.0)) if isinstance(moment, Number) else call("max", moment, 0)
        elif isinstance(moment, Number):
            fires = moment.value > 0 or (moment.value == 0 and (op == ">" or event.at_start))
            at = moment if fires else Number(NEVER)
        else:
            at = call("where", call(">=" if op == ">" or event.at_start else ">", moment, 0), moment, NEVER)
        is_frozen = element.getUseValuesFromTriggerTime() and not all(map(is_fixed, event.values.values()))
        lapses = op == "==" and not element.getTrigger().getPersistent()
        if event.delay == ZERO or (is_fixed(event.delay) and not is_frozen and not lapses):
            return replace(event, when=None, at=later(at, event.delay), delay=ZERO, just_after=op == ">")

    def exact(test: Expression) -> Expression:
        op, moment = on_time(test)
        if op in (">", "<="):
            return call(op, TIME, later(moment, Number(MOMENT)))
        if op in ("==", "!="):
            if not is_fixed(moment):
                feature = "a trigger that joins other conditions to the equality of time and a changing value"
                raise symbols.source.unsupported(feature, element.getTrigger(), "Use >= in place of ==.")
            pulse = call("and", call(">=", TIME, moment), call("<", TIME, later(moment, Number(MOMENT))))
            return pulse if op == "==" else call("not", pulse)
        if isinstance(test, Call) and test.op in ("and", "or", "not"):
            return Call(test.op, tuple(map(exact, test.args)))
        return test

    return replace(event, when=call(">=", TIME, moment) if op == "==" else exact(event.when))


def without_delays(symbols: Symbols, events: list[Event]) -> tuple[list[Event], list[str]]:
    """A delayed event as one that starts a wait and one that ends it; and the states that remember the wait."""
    found, memory = [], []
    for event in events:
        if event.delay == ZERO:
            found.append(event)
            continue
        assert event.when is not None
        stem = event.element.getId() or "event"
        waits, due = (Name(symbols.new_name(f"{stem}_{part}")) for part in ("waits", "due"))
        is_frozen = event.element.getUseValuesFromTriggerTime()
        held = {
            name: symbols.new_name(f"{stem}_{name}")
            for name, value in event.values.items()
            if is_frozen and not isinstance(value, Number)
        }
        is_waiting = call(">", waits, 0.5)
        # There is room for one wait. A second at the same time fails the run, and is never lost in silence.
        start = {waits.name: call("where", is_waiting, UNDEFINED, ONE), due.name: later(TIME, event.delay)}
        end = {name: Name(held[name]) if name in held else value for name, value in event.values.items()}
        found += [
            replace(event, values=start | {kept: event.values[name] for name, kept in held.items()}),
            replace(
                event, values=end | {waits.name: ZERO}, when=call("and", is_waiting, call(">=", TIME, due))
            ),
        ]
        if not event.element.getTrigger().getPersistent():
            # Tested a moment on, because at the crossing itself rounding can put a value on either side.
            has_begun = call(">=", TIME, Name(since := symbols.new_name(f"{stem}_since")))
            found[-2] = replace(found[-2], values={**found[-2].values, since: later(TIME, Number(_SETTLING))})
            lapsed = call("and", is_waiting, has_begun, call("not", event.when))
            found.append(replace(event, values={waits.name: ZERO}, when=lapsed))
            memory.append(since)
        memory += [waits.name, due.name, *held.values()]
    return found, memory


def later(time: Expression, by: Expression) -> Expression:
    if isinstance(time, Number) and isinstance(by, Number):
        return Number(time.value + by.value)
    return time if by == ZERO else call("+", time, by)


def on_time(test: Expression) -> tuple[str, Expression]:
    """A comparison as "time, sign, moment". The sign is empty for anything else."""
    if isinstance(test, Call) and test.op in COMPARISONS:
        for op, (left, right) in ((test.op, test.args), (_MIRRORED[test.op], test.args[::-1])):
            if left == TIME and TIME.name not in names(right):
                return op, right
    return "", ZERO


def in_order(symbols: Symbols, events: list[Event], definitions: Mapping[str, Expression]) -> list[Event]:
    """Changes that coincide apply one after another, whereas events take their values before any applies.

    So events with one trigger become one change, and a change comes before those that alter what it reads.
    """
    ranked = sorted(events, key=lambda event: -event.priority)
    together: dict[object, Event] = {}
    for event in ranked:
        key = (event.at, event.just_after, event.when, event.when and event.at_start)
        if key not in together:
            together[key] = event
            continue
        first = together[key]
        may_lapse = event.when and not event.element.getTrigger().getPersistent()
        if may_lapse and event.when and first.values.keys() & reach(event.when, definitions):
            feature = "an event that is not persistent, and that another with its trigger may cancel,"
            raise symbols.source.unsupported(feature, event.element)
        if event.element.getUseValuesFromTriggerTime():
            together[key] = replace(first, values={**first.values, **event.values})
        else:
            together[id(event)] = event
    merged = list(together.values())
    if any(event.priority or not event.element.getUseValuesFromTriggerTime() for event in merged):
        return merged
    reads = [
        {name for value in each.values.values() for name in reach(value, definitions)} for each in merged
    ]
    readers = {
        at: [other for other, read in enumerate(reads) if other != at and read & event.values.keys()]
        for at, event in enumerate(merged)
    }
    try:
        return [merged[at] for at in TopologicalSorter(readers).static_order()]
    except CycleError:
        return merged


def settable(events: list[Event], is_fixed: Callable[[Expression], bool], read: set[str]) -> set[str]:
    """The targets that only ever take fixed values at fixed times, and that are not among those `read`."""
    targets = {name for event in events for name in event.values}
    others = {
        name
        for event in events
        for name, value in event.values.items()
        if event.at is None or event.at == ZERO or not is_fixed(value)
    }
    return targets - others - read
