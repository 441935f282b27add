"""Feedback loops: each watches one value and gives one signal. A policy is one, and so is a change's `when`."""

from dataclasses import dataclass
from enum import IntEnum

from epiloop.compiler.flows import Dynamics
from epiloop.compiler.graph import Level
from epiloop.compiler.scope import Scope
from epiloop.errors import InputError
from epiloop.model.definition import Change, Policy


class Rule(IntEnum):
    SMOOTH = 0
    THRESHOLD = 1
    TRIGGER = 2


class Setting(IntEnum):
    """The rows of a loop's settings. A smooth rule's ceiling is its ON."""

    RULE = 0
    DELAY = 1
    SEEN = 2
    AVERAGE = 3
    REVIEW = 4
    AT = 5
    ON = 6
    OFF = 7
    HOLD = 8
    POWER = 9
    AT_START = 10


@dataclass(frozen=True)
class Loop:
    watch: int
    signal: int
    settings: dict[Setting, int]
    policy: Policy | None = None
    change: Change | None = None


def loops(scope: Scope, flows: Dynamics) -> list[Loop]:
    graph = scope.graph
    found = [
        _policy_loop(scope, flows, *pair) for pair in zip(scope.model.policies, scope.efforts, strict=True)
    ]
    for change in scope.model.changes:
        if change.when is not None:
            settings = {
                Setting.RULE: graph.const(Rule.TRIGGER),
                Setting.SEEN: graph.one,
                Setting.AT: graph.const(float("-inf")),
                Setting.AT_START: graph.const(change.at_start),
            }
            watch = _pooled(scope, scope.margin(change.when), {}, change)
            found.append(Loop(watch, graph.leaf("signal", len(found), Level.STATE), settings, change=change))
    return found


def _policy_loop(scope: Scope, flows: Dynamics, policy: Policy, effort: int) -> Loop:
    graph = scope.graph
    settings = {Setting.RULE: graph.const(Rule[policy.kind.upper()])}
    for row in Setting:
        name = policy.prefix + (
            "ceiling" if row == Setting.ON and policy.kind == "smooth" else row.name.lower()
        )
        if name in scope.model.parameters:
            settings[row] = node = scope.name(name)
            if graph[node].level > Level.RUN or graph[node].grouped:
                message = f'"{name}" must be one number for the whole run'
                raise InputError("M021", message, scope.model.parameters[name].place)
    watch = scope.lower(policy.watch)
    if graph.uses([watch], scope.counts.values()):
        # A flow's count is that of the last day, which is its rate averaged over a day.
        settings[Setting.AVERAGE] = graph.add("max", settings[Setting.AVERAGE], graph.one)
    rates = {count: flows.people(scope, name) for name, count in scope.counts.items()}
    return Loop(_pooled(scope, watch, rates, policy), effort, settings, policy=policy)


def _pooled(scope: Scope, watch: int, rates: dict[int, int], owner: Policy | Change) -> int:
    """The value for the whole population: outside sum(), compartments, flows and N are totals over the groups."""
    graph = scope.graph
    if scope.grouped:
        totals = {
            leaf: graph.add("total", leaf) for leaf in (*scope.variables, *scope.counts.values(), scope.size)
        }
        sums = {node: node for node in graph.reachable([watch]) if graph[node].op == "total"}
        (watch,) = graph.substitute([watch], totals | sums)
        if graph[watch].grouped:
            hint = "Wrap the part that differs by group in sum()."
            raise InputError(
                "M021", "a watched value must be one number, not one for each group", owner.place, hint
            )
    return graph.substitute([watch], rates)[0]
