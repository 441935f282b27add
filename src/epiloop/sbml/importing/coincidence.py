"""Which events can fire at one moment and affect each other, and so need SBML's queue of events."""

from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

from epiloop.model.expressions.operations import COMPARISONS
from epiloop.model.expressions.tree import Call, Expression, Number, walk
from epiloop.sbml.importing.events import MOMENT, Event, later, on_time
from epiloop.sbml.importing.mathml import TIME, ZERO
from epiloop.sbml.importing.queue import ExecutionQueue
from epiloop.sbml.importing.symbols import dependencies

_ANY_MOMENT = TIME


class EventOrdering:
    """Changes that coincide apply in their order, each to what the one before left; only then are conditions tested.

    Events may instead take their values before any applies, and triggers are tested after each one.
    """

    def __init__(
        self, queue: ExecutionQueue, definitions: Mapping[str, Expression], varying: set[str]
    ) -> None:
        self.queue = queue
        self.definitions = definitions
        self.varying = varying
        self._reached: dict[Expression, set[str]] = {}

    def changes(self, events: list[Event]) -> list[Event]:
        """Undelayed events that, applied as changes in this order, do what `events` do."""
        found = []
        for group in self._groups(sorted(events, key=lambda event: -event.priority)):
            plain = self._as_plain_changes(group)
            if plain is None:
                found += self.queue.in_turn(group)
            else:
                found += [change for event in plain for change in self.queue.alone(event)]
        return found

    def _reach(self, *trees: Expression) -> set[str]:
        for tree in trees:
            if tree not in self._reached:
                self._reached[tree] = dependencies(tree, self.definitions)
        return {name for tree in trees for name in self._reached[tree]}

    def _watched(self, event: Event) -> set[str]:
        return self._reach(event.when or ZERO)

    def _read(self, event: Event) -> set[str]:
        return self._reach(*event.amounts.values(), event.delay)

    def _interact(self, one: Event, other: Event) -> bool:
        return any(
            first.values.keys() & {*second.values, *self._read(second), *self._watched(second)}
            for first, second in ((one, other), (other, one))
        )

    def _groups(self, events: list[Event]) -> list[list[Event]]:
        """The connected components of events that interact, each in the order given."""
        labels = list(range(len(events)))
        for one, other in combinations(range(len(events)), 2):
            if labels[one] != labels[other] and self._interact(events[one], events[other]):
                kept, dropped = sorted((labels[one], labels[other]))
                labels = [kept if label == dropped else label for label in labels]
        groups: dict[int, list[Event]] = {}
        for label, event in zip(labels, events, strict=True):
            groups.setdefault(label, []).append(event)
        return list(groups.values())

    def _as_plain_changes(self, group: list[Event]) -> list[Event] | None:
        """The group in an order that needs no queue, or None if there is none."""
        if len(group) == 1:
            return group
        if any(event.delay != ZERO for event in group):
            return None
        watched = [self._watched(event) for event in group]
        if any(event.values.keys() & names for event in group for names in watched):
            # A chain, in which each event sets off at most one other, needs no queue.
            branches = any(sum(bool(event.values.keys() & names) for names in watched) > 1 for event in group)
            races = any(self._may_coincide(*pair) for pair in combinations(group, 2))
            return None if branches or races else group
        for order in (group, self._readers_first(group), self._merged(group)):
            if not any(self._conflict(*pair) for pair in combinations(order, 2)):
                return order
        return None

    def _conflict(self, first: Event, second: Event) -> bool:
        """Whether two changes in this order could do something else than their events."""
        if not (self._may_coincide(first, second) and self._interact(first, second)):
            return False
        # Changes at a time apply before any condition is tested, whatever their order.
        if (first.at is None) != (second.at is None):
            return True
        return second.is_frozen and bool(first.values.keys() & self._reach(*second.values.values()))

    def _readers_first(self, group: list[Event]) -> list[Event]:
        """Without priorities SBML leaves the order open, so a change can precede those that alter what it reads."""
        if any(event.priority or not event.is_frozen for event in group):
            return group
        reads = [self._read(event) for event in group]
        readers = {
            at: [other for other, read in enumerate(reads) if other != at and read & event.values.keys()]
            for at, event in enumerate(group)
        }
        try:
            return [group[at] for at in TopologicalSorter(readers).static_order()]
        except CycleError:
            return group

    def _merged(self, group: list[Event]) -> list[Event]:
        """Neighbours with one trigger as one change, where both take their values from before either applies."""
        found = group[:1]
        for event in group[1:]:
            last = found[-1]
            resizes = last.values.keys() & self._reach(*event.volumes.values())
            if _trigger(last) == _trigger(event) and event.is_frozen and last.is_frozen and not resizes:
                values = {**last.values, **event.values}
                found[-1] = replace(last, values=values, volumes={**last.volumes, **event.volumes})
            else:
                found.append(event)
        return found

    def _edges(self, event: Event) -> tuple[set[Expression], set[str]]:
        """The moments at which a trigger can turn true, and the states whose trajectories can turn it true."""
        if event.at is not None:
            return {later(event.at, Number(MOMENT)) if event.just_after else event.at}, set()
        moments: set[Expression] = {ZERO} if event.at_start else set()
        states: set[str] = set()
        tests: list[Expression] = [
            n for n in walk(event.when or ZERO) if isinstance(n, Call) and n.op in COMPARISONS
        ]
        for test in tests or [event.when or ZERO]:
            op, moment = on_time(test)
            if op:
                moments.add(moment)
                continue
            states |= self._reach(test) & self.varying
            # A state with a steady rate is a clock, and so may meet a time or another state exactly.
            if self._reach(test) & self.queue.clocks:
                moments.add(_ANY_MOMENT)
        return moments, states

    def _may_coincide(self, one: Event, other: Event) -> bool:
        moments, states = self._edges(one)
        other_moments, other_states = self._edges(other)
        is_open = not all(isinstance(moment, Number) for moment in moments | other_moments)
        return bool(
            states & other_states or moments & other_moments or (moments and other_moments and is_open)
        )


def _trigger(event: Event) -> tuple[object, ...]:
    return event.at, event.just_after, event.when, event.when and event.at_start
