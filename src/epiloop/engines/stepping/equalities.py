"""Warns of a test for equality that holds only at an instant, where that gives it no effect."""

from collections.abc import Iterator

from epiloop.compiler.ir.graph import Graph, Level
from epiloop.compiler.lowering.switches import one_sided
from epiloop.compiler.lowering.system import System
from epiloop.errors import warn

_EQUALITIES = ("==", "!=")
# With these, a function of time can rest on a value.
_PLATEAUS = ("min", "max", "abs", "where", "lookup")


def warn_of_equalities(system: System, in_steps: bool, whole_people: bool) -> None:
    if (key := ("equalities", system, in_steps, whole_people)) not in system.model.derived:
        found = [] if in_steps else list(_on_time(system))
        system.model.derived[key] = found + ([] if whole_people else list(_on_compartments(system)))
    for message in system.model.derived[key]:
        warn(message)


def _on_time(system: System) -> Iterator[str]:
    graph = system.graph
    rates = {each.flow: each.asked or each.people for each in system.dynamics.transitions if each.flow}
    if not graph.uses(rates.values(), [graph.time]):
        return
    for name, rate in rates.items():
        tests = [graph[node] for node in graph.reachable([rate]) if graph[node].op in _EQUALITIES]
        if any(test.level == Level.TIME and _never_rests(graph, test.args) for test in tests):
            yield (
                f'flow "{name}" tests t for equality, which holds only for an instant and so has no effect: '
                "give a span, such as 30 <= t < 31, or a change that moves people"
            )


def _never_rests(graph: Graph, sides: tuple[int, ...]) -> bool:
    parts = [graph[node] for node in graph.reachable(one_sided(graph, sides))]
    drifts = any(part.op == "time" for part in parts)
    return drifts and not any(part.op in _PLATEAUS and part.level > Level.RUN for part in parts)


def _on_compartments(system: System) -> Iterator[str]:
    """A compartment can rest at zero, or where a change has put it."""
    graph = system.graph
    pairs = zip(system.variables, system.dynamics.derivatives, strict=False)
    flowing = [variable for variable, derivative in pairs if derivative != graph.zero]
    for loop in system.loops:
        if loop.change is None:
            continue
        tests = [graph[node] for node in graph.reachable([loop.watch]) if graph[node].op in _EQUALITIES]
        if any(graph.zero not in test.args and graph.uses(test.args, flowing) for test in tests):
            number = next(at for at, each in enumerate(system.model.changes, 1) if each is loop.change)
            yield (
                f"the condition of change {number} tests a compartment for equality, "
                "which this engine steps past: use >= or <="
            )
