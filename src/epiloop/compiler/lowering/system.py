"""A model to a system: every value that an engine needs, as nodes of one graph."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from epiloop.compiler.ir.graph import Graph, Level
from epiloop.compiler.lowering.actuation import commands, policy_columns
from epiloop.compiler.lowering.counters import weighted_counts
from epiloop.compiler.lowering.delays import Delays, Lag
from epiloop.compiler.lowering.feedback_loops import Loop, loops
from epiloop.compiler.lowering.flows import Dynamics, dynamics
from epiloop.compiler.lowering.guards import Guard, guards
from epiloop.compiler.lowering.jumps import initial_state, repeat_counts, states_after_changes
from epiloop.compiler.lowering.objective import define_measures
from epiloop.compiler.lowering.scope import COMMAND, EFFORT, STATE, Input, Scope
from epiloop.compiler.lowering.switches import Switches, find_switches, jumps_with_state, one_sided
from epiloop.errors import InputError
from epiloop.garbage_collection import collector_paused
from epiloop.model.agent_definition import DWELL_FEATURE
from epiloop.model.definition import Model
from epiloop.model.delays import fixed_dwells, has_delays, refuse_lags

STEP = "(step)"


@dataclass(frozen=True, eq=False)
class System:
    """The solver's variables are the states, then a counter for each flow in `counted`, then those of `weighted`.

    `rates` gives the time derivative of each. It, `watched` and `guards` are one-sided (see `Graph`), and the
    other nodes read the exact time.
    """

    model: Model
    discrete: bool
    graph: Graph
    inputs: tuple[Input, ...]
    states: tuple[tuple[str, int], ...]
    variables: tuple[int, ...]
    counted: tuple[str, ...]
    # What each weighted counter gains, if the plain counters hold the people who have just moved. It is one-sided.
    weighted: tuple[int, ...]
    dynamics: Dynamics
    initial: tuple[int, ...]
    rates: tuple[int, ...]
    jumps: tuple[int, ...]
    loops: tuple[Loop, ...]
    watched: tuple[int, ...]
    guards: tuple[Guard, ...]
    report: Mapping[str, int]
    switches: Switches
    longest_step: float
    jumps_with_state: bool
    # Puts a node of `dynamics` in terms of `variables`, `inputs` and the loops' signals alone.
    size: Mapping[int, int]
    # The times at which changes move people.
    moved_at: tuple[int, ...] = ()
    lags: tuple[Lag, ...] = ()
    # What each variable, then each loop's total, gains when people complete a fixed dwell time at once.
    release: tuple[int, ...] = ()
    # For those of them that repeat, a node that steps each time.
    repeats: tuple[int, ...] = ()
    # The first time of each change that repeats, whether it moves people or alters rates.
    repeats_from: tuple[int, ...] = ()

    @property
    def labels(self) -> list[str]:
        """Each state's name: that of its compartment, with its stage where there are several."""
        staged = {name for name, stage in self.states if stage}
        return [f"{name} stage {stage + 1}" if name in staged else name for name, stage in self.states]

    @property
    def people(self) -> list[int]:
        """The states that hold people, who alone count in N."""
        return [at for at, (name, _) in enumerate(self.states) if name not in self.model.not_people]

    def leaves(self, values: Mapping[str, Any]) -> dict[int, Any]:
        """Each input's value for `evaluate`: a column where `values` gives one for each run."""
        given = {
            name: value[:, None] if getattr(value, "ndim", 0) else value for name, value in values.items()
        }
        return {each.node: given.get(each.name or "", each.default) for each in self.inputs}


def default_report(model: Model) -> tuple[str, ...]:
    def names() -> tuple[str, ...]:
        acting = [name for policy in model.policies for name in (*policy.driven, *policy_columns(policy))]
        return tuple(dict.fromkeys([*model.compartments, *model.reported_outputs, *acting]))

    return model.cached("default report", names)


def state_names(model: Model) -> tuple[str, ...]:
    """Names that report each of the solver's states, so each Erlang stage by itself."""
    return tuple(STATE.format(at) for at in range(len(lower(model, discrete=model.discrete).states)))


def effort_names(model: Model) -> tuple[str, ...]:
    """Names that report how hard each policy acts, from 0 to 1."""
    return tuple(EFFORT.format(at) for at in range(len(model.policies)))


def command_names(model: Model) -> tuple[str, ...]:
    """Names that report what planners and rules in Python ask for. Their effort only says whether they act."""
    return tuple(COMMAND.format(*key) for key in commands(model))


def lower(
    model: Model, report: Sequence[str] | None = None, discrete: bool = False, delays: bool = False
) -> System:
    """The system that reports the given names. It is built once for each model.

    A model with delays is refused, unless the caller says by `delays` that it runs the system from its start on a
    deterministic engine. So nothing takes a state for the whole of what the future depends on.
    """
    names = default_report(model) if report is None else tuple(report)
    delays = delays and has_delays(model)

    def build() -> System:
        _refuse_individuals(model, follows_dwell=delays and not discrete)
        return lower_scope(Scope(model, delays), names, discrete)

    return model.cached(("system", names, discrete, delays), build)


def _refuse_individuals(model: Model, follows_dwell: bool) -> None:
    fixed = [DWELL_FEATURE.format(flow) for flows in fixed_dwells(model).values() for flow in flows]
    hint = f"Simulate it with --engine {model.individuals.engine}."
    for feature, place in model.individuals.features.items():
        if feature not in fixed:
            message = f"{feature} is about individuals, whom only the network and agents engines follow"
            raise InputError("S040", message, place, hint)
    if fixed and not follows_dwell:
        message = f"{fixed[0]} is fixed, which only the ode, network and agents engines follow"
        raise InputError("S040", message, model.individuals.features[fixed[0]], hint)


@collector_paused()
def lower_scope(scope: Scope, names: tuple[str, ...], discrete: bool) -> System:
    """The system for a scope, which a caller may have extended with names of its own."""
    model = scope.model
    graph = scope.graph
    if not scope.delays:
        refuse_lags(model, "this method")
    step = scope.input(1.0, STEP) if discrete else None
    flows = dynamics(scope, step)
    start = initial_state(scope)
    scope.asked = names
    define_measures(scope)
    feedback = loops(scope, flows)
    after_jump, jump_times = states_after_changes(scope, feedback)

    size = {scope.size: _size(scope, flows, start.sizes)}
    reported = graph.substitute(scope.clamped([scope.reported(name) for name in names]), size)
    delays = Delays(scope, flows, size)
    reported, integrands = weighted_counts(graph, delays.counted(reported))
    needed = set(graph.reachable([*reported, *integrands.values()]))
    counted = [name for name, count in scope.counts.items() if count in needed]
    counters = [
        graph.leaf("variable", len(scope.states) + at, Level.STATE, scope.grouped)
        for at in range(len(counted) + len(integrands))
    ]
    plain = {scope.counts[name]: node for name, node in zip(counted, counters, strict=False)}
    people = {scope.counts[name]: flows.people(scope, name) for name in counted}
    gains = graph.substitute(integrands.values(), people | {delays.elapsed: graph.one})
    checked = guards(scope, flows, start, feedback, step)

    counts = {
        leaf: node if model.signed else graph.add("max", node, graph.zero) for leaf, node in plain.items()
    }
    counts |= dict(zip(integrands, counters[len(counted) :], strict=True))

    def closed(nodes: Sequence[int]) -> list[int]:
        """In terms of the solver's variables alone."""
        return delays.resolved(graph.substitute(nodes, size | counts))

    rates = closed([*flows.derivatives, *people.values(), *gains])
    watched = closed([loop.watch for loop in feedback])
    values = one_sided(graph, closed([guard.node for guard in checked]))
    jumps = closed(after_jump)
    reported = closed(reported)
    release = delays.release(counted, integrands.values(), feedback)
    lags = delays.lags(start.states)
    triggers = [node for loop, node in zip(feedback, watched, strict=True) if loop.change]
    repeats = repeat_counts(scope)
    repeats_from = [scope.schedule.moment(change, "at") for change in model.changes if change.every]
    switches = find_switches(graph, triggers if discrete else [*rates, *watched, *delays.recorded, *repeats])
    rates = one_sided(graph, rates)
    watched = one_sided(graph, watched)
    evolving = [*rates, *watched, *(lag.value for lag in lags)]
    return System(
        model=model,
        discrete=discrete,
        graph=graph,
        inputs=tuple(scope.inputs),
        states=tuple(scope.states),
        variables=(*scope.variables, *counters),
        counted=tuple(counted),
        weighted=tuple(
            one_sided(graph, graph.substitute(integrands.values(), plain | {delays.elapsed: graph.zero}))
        ),
        dynamics=flows,
        initial=tuple(start.states),
        rates=tuple(rates),
        jumps=tuple(jumps),
        loops=tuple(feedback),
        watched=tuple(watched),
        guards=(*(guard.on(node) for guard, node in zip(checked, values, strict=True)), *delays.guards()),
        report=dict(zip(names, reported, strict=True)),
        switches=replace(switches, times=(*switches.times, *jump_times)),
        # A smooth bump in time has no switch to stop at, so steps stay short enough to sample it.
        longest_step=1.0 if graph.uses(evolving, [graph.time]) else math.inf,
        jumps_with_state=jumps_with_state(graph, evolving),
        size=size,
        moved_at=tuple(jump_times),
        lags=lags,
        release=tuple(release),
        repeats=tuple(repeats),
        repeats_from=tuple(repeats_from),
    )


def _size(scope: Scope, flows: Dynamics, at_start: int) -> int:
    """N: all the people, who in a closed population are a constant."""
    people = {*scope.model.people}
    counted = {*scope.people}
    closed = (
        not any(travel.state in counted for travel in flows.travels)
        and all(
            math.fsum(count for at, count in each.changes if at in counted) == 0 for each in flows.transitions
        )
        and all(
            people.isdisjoint(change.assign)
            and all((m.source in people) == (m.target in people) and not m.onward for m in change.moves)
            for change in scope.model.changes
        )
    )
    if closed and scope.graph[at_start].level == Level.RUN:
        return at_start
    return scope.everyone(scope.variables)
