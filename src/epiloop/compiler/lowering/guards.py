"""Run-time checks: conditions that must hold throughout a run, each with the error to raise when it does not."""

import itertools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

from epiloop.compiler.loop_layout import LoopSetting
from epiloop.compiler.lowering.feedback_loops import Loop, tested_population
from epiloop.compiler.lowering.flows import Dynamics
from epiloop.compiler.lowering.jumps import InitialState
from epiloop.compiler.lowering.scope import Scope
from epiloop.errors import Place
from epiloop.model.checks import range_text, reachable_names
from epiloop.model.definition import POLICY
from epiloop.model.expressions.tree import Number, PerGroup
from epiloop.model.sections.policy import setting_of

_FROM_ZERO = (0.0, math.inf)
_FINITE = (-sys.float_info.max, sys.float_info.max)


@dataclass(frozen=True)
class Guard:
    """`node` must lie within `bounds`. The error reads "`subject` is x, and `demand`"."""

    node: int
    bounds: tuple[float, float]
    code: str
    subject: str
    demand: str
    place: Place | None = None
    at_start: bool = False

    def on(self, node: int) -> "Guard":
        return replace(self, node=node)


def guards(
    scope: Scope, flows: Dynamics, start: InitialState, loops: Sequence[Loop], step: int | None
) -> list[Guard]:
    found = [*_parameter_guards(scope), *_start_guards(scope, start), *_loop_guards(scope, loops)]
    if not scope.model.signed:
        found += _amount_guards(scope)
        if step is not None:
            for (name, _), exits in zip(scope.states, flows.exits, strict=True):
                demand = "probabilities cannot sum above 1"
                probability = scope.graph.add("*", exits, step)
                found.append(
                    Guard(
                        probability,
                        (-math.inf, 1.0),
                        "S006",
                        f"the probability of leaving {name} in a step",
                        demand,
                    )
                )
    return [
        guard.on(node)
        for guard, node in zip(found, scope.clamped([each.node for each in found]), strict=True)
    ]


def _parameter_guards(scope: Scope) -> list[Guard]:
    found = []
    driven = {name for policy in scope.model.policies for name in policy.driven}
    for name, parameter in scope.model.parameters.items():
        node = scope.scheduled(name) if name in driven else scope.name(name)
        # A stated number was checked when it was given, but not one that an expression only passes on.
        is_checked = scope.graph[node].op == "input" and isinstance(parameter.value, Number | PerGroup)
        subject = f'"{name.removeprefix(POLICY)}"'
        if name.startswith(POLICY) and not isinstance(parameter.value, Number | PerGroup):
            found.append(Guard(node, _FINITE, "M016", subject, "it must be finite", parameter.place, True))
        if parameter.range != (-math.inf, math.inf) and not is_checked:
            demand = f"it must be {range_text(parameter.range)}"
            found.append(Guard(node, parameter.range, "M016", subject, demand, parameter.place))
    return found


def _start_guards(scope: Scope, start: InitialState) -> list[Guard]:
    model = scope.model
    graph = scope.graph
    bounds = (-math.inf, math.inf) if model.signed else _FROM_ZERO
    found = [
        Guard(
            start.states[scope.stages[name][0]],
            bounds,
            "M019",
            f'the initial value of "{name}"',
            "it cannot be negative",
            formula.place,
            True,
        )
        for name, formula in model.initial.items()
    ]
    if model.signed or model.population is None:
        return found
    population = scope.population() or graph.zero
    place = model.document.place("initial")
    found.append(
        Guard(
            population,
            _FROM_ZERO,
            "M016",
            "the population",
            "it cannot be negative",
            model.population.place,
            True,
        )
    )
    if start.remainder is None:
        share = graph.add(
            "where",
            population,
            graph.add("/", start.sizes, population),
            graph.add("+", start.sizes, graph.one),
        )
        demand = f'it must be 1. Leave out "{model.compartments[0]}", which takes whoever is left'
        bounds = (1 - 1e-6, 1 + 1e-6)
    else:
        taken = graph.add("-", population, start.remainder)
        # With no population, anyone at all is too many.
        share = graph.add(
            "where", population, graph.add("/", taken, population), graph.add("*", taken, graph.const(1e300))
        )
        demand = "they cannot exceed it"
        bounds = (-math.inf, 1 + 1e-12)
    return [
        *found,
        Guard(
            share, bounds, "M019", "the sum of the initial values over the population", demand, place, True
        ),
    ]


def _loop_guards(scope: Scope, loops: Sequence[Loop]) -> list[Guard]:
    graph = scope.graph
    found = []
    for loop in loops:
        if loop.policy is None:
            continue
        settings = loop.settings
        place = loop.policy.place
        if LoopSetting.OFF in settings:
            gap = graph.add("-", settings[LoopSetting.ON], settings[LoopSetting.OFF])
            found.append(
                Guard(gap, _FROM_ZERO, "M021", '"on" minus "off"', '"off" cannot exceed "on"', place, True)
            )
        edges = [settings[row] for row in LoopSetting if row.name.startswith("EDGE_") and row in settings]
        for low, high in itertools.pairwise(edges):
            subject = "the rise from one edge to the next"
            demand = "edges cannot fall"
            found.append(Guard(graph.add("-", high, low), _FROM_ZERO, "M021", subject, demand, place, True))
        among = loop.policy.among
        if among is not None and not reachable_names(scope.model, among) & scope.model.flows.keys():
            demand = "it cannot be negative"
            found.append(Guard(scope.lower(among), _FROM_ZERO, "M016", '"among"', demand, place, True))
        for series, tree in loop.policy.watched.items():
            name = setting_of(loop.policy, "false_positive", series)
            if name and tested_population(scope, loop.policy, tree) is None:
                demand = 'the sensor then needs "among": the watched value if everyone were a case'
                found.append(
                    Guard(scope.name(name), (-math.inf, 0.0), "M021", '"false_positive"', demand, place, True)
                )
        if scope.signals([loop.watch]):
            lag = graph.fold(
                "+", (settings[row] for row in (LoopSetting.DELAY, LoopSetting.AVERAGE, LoopSetting.REVIEW))
            )
            demand = "a policy that watches what it drives needs one of them"
            found.append(
                Guard(lag, (1e-9, math.inf), "M021", "delay + average + review", demand, place, True)
            )
    return found


def _amount_guards(scope: Scope) -> list[Guard]:
    model = scope.model
    found = []
    demand = "it cannot be negative"
    for name, flow in model.flows.items():
        subject = f'the {"rate" if flow.per_person else "total"} of flow "{name}"'
        found.append(Guard(scope.lower(flow.value), _FROM_ZERO, "S001", subject, demand, flow.place))
    for stratum in model.strata:
        for weight, _ in stratum.transmission:
            found.append(
                Guard(
                    scope.lower(weight.value),
                    _FROM_ZERO,
                    "S001",
                    "a transmission weight",
                    demand,
                    weight.place,
                )
            )
        for name, movement in stratum.movement.items():
            rate = movement.rate
            found.append(
                Guard(
                    scope.lower(rate.value), _FROM_ZERO, "S001", f'the rate of "{name}"', demand, rate.place
                )
            )
    return found
