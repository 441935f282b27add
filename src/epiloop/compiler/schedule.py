"""A parameter under its changes: the latest `set` in force, times each `scale` begun with it or since."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from epiloop.compiler.graph import Level
from epiloop.errors import InputError
from epiloop.model.definition import Change
from epiloop.model.expression import Expression, Number

if TYPE_CHECKING:
    from epiloop.compiler.scope import Scope


class Schedule:
    def __init__(self, scope: "Scope") -> None:
        self.scope = scope
        self.graph = scope.graph
        self._pending: set[tuple[int, str]] = set()

    def value(self, name: str, declared: int, lower: Callable[[Expression], int]) -> int:
        add = self.graph.add
        value = declared
        sets, since = self.sets(name)
        for change, applies in sets:
            value = add("where", applies, lower(change.set[name]), value)
        for change in self.scope.model.changes:
            if name in change.scale:
                scaled = add("*", value, lower(change.scale[name]))
                value = add("where", self._applies(change, since), scaled, value)
        return value

    def sets(self, name: str) -> tuple[list[tuple[Change, int]], int]:
        """Each `set` with the test that it replaces those listed before it; and when the last to do so began."""
        since = self.graph.const(-math.inf)
        found = []
        for change in self.scope.model.changes:
            if name in change.set:
                applies = self._applies(change, since)
                found.append((change, applies))
                since = self.graph.add("where", applies, self.begins(change), since)
        return found, since

    def begins(self, change: Change) -> int:
        return self._moment(change, "at")

    def _applies(self, change: Change, since: int) -> int:
        add, time = self.graph.add, self.graph.time
        in_force = add("<=", self.begins(change), time)
        if change.until is not None:
            in_force = add("*", in_force, add("<", time, self._moment(change, "until")))
        return add("*", in_force, add("<=", since, self.begins(change)))

    def _moment(self, change: Change, key: str) -> int:
        value = getattr(change, key)
        if isinstance(value, Number):
            return self.scope.input(value.value, key=(id(change), key))
        fault = InputError("M020", f'the "{key}" of a change must not itself change with time', change.place)
        # Met again while it is worked out, the moment rests on a parameter that this very change alters.
        if (moment := (id(change), key)) in self._pending:
            raise fault
        self._pending.add(moment)
        node = self.scope.lower(value)
        self._pending.remove(moment)
        if self.graph[node].level > Level.RUN:
            raise fault
        return node
