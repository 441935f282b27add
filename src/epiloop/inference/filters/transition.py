"""The state-transition function: from any state at one time to the state, and the outputs, at a later one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epiloop.compiler.ir.graph import Level
from epiloop.compiler.loop_layout import LoopSetting
from epiloop.compiler.lowering.scope import Input
from epiloop.compiler.lowering.switches import one_sided
from epiloop.compiler.lowering.system import System, lower, state_names
from epiloop.engines.ode.ensemble import RepeatedSolver, solve
from epiloop.engines.request import Request
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import total_over_groups

# For each change with a `when`: it may happen at the first moment; it may not happen at all.
ARMED = "(armed {})"
SPENT = "(spent {})"

_RESUMED = "(resumed at)"
_STATE = "(start {})"
_NOISE = "(noise {})"
_DEMOGRAPHIC_NOISE = "(demographic noise)"
_FLOW_CV = "(flow cv)"


class Propagator:
    """A row of states holds each of the solver's states for each group, the group varying fastest.

    A row of noise holds a standard normal value for each transition and group (the diffusion approximation). It
    adds that many standard deviations to the people a day who take the transition, whose variance is
    `demographic_noise` * people + (`flow_cv` * people)^2.
    """

    def __init__(
        self, model: Model, observed: Sequence[str], demographic_noise: float = 0.0, flow_cv: float = 0.0
    ) -> None:
        self.model = model
        self.observed = tuple(observed)
        self._states = state_names(model)
        self.from_start = lower(model, [*self._states, *self.observed], model.discrete)
        noisy = bool(demographic_noise or flow_cv)
        if (key := ("resumable", self.observed, noisy)) not in model.derived:
            model.derived[key] = _resumable(self.from_start, noisy)
        self.system: System = model.derived[key]
        self.size = len(self._states) * model.groups
        self.noises = len(self.system.dynamics.transitions) * model.groups * noisy
        self._sizes = {_DEMOGRAPHIC_NOISE: np.asarray(demographic_noise), _FLOW_CV: np.asarray(flow_cv)}
        self._names = [*map(_STATE.format, range(self.size)), *map(_NOISE.format, range(self.noises))]
        self._solvers: dict[tuple[int, ...], RepeatedSolver] = {}

    def initial(self, values: Mapping[str, Floats]) -> Floats:
        """The model's own states on day 0, after that day's changes."""
        return self._rows(solve(self.from_start, values, np.zeros(1)))[:, : self.size]

    def advance(self, rows: Floats, values: Mapping[str, Floats], first: float, last: float) -> Floats:
        """Rows of states and noise to rows of states and observed values. Flows are counted from `first`."""
        given = {**values, **self._sizes, _RESUMED: np.asarray(first)}
        # A solver is taken out while in use, since copies of a filter share their propagator.
        solver = self._solvers.pop(rows.shape, None)
        solver = solver or RepeatedSolver(self.system, self._names[: rows.shape[1]], len(rows))
        found = self._rows(solver(rows, given, first, last))
        self._solvers[rows.shape] = solver
        return found

    def paths(self, states: Floats, values: Mapping[str, Floats], times: Floats) -> dict[str, Floats]:
        """Each observed name over run and `times`, from rows of states at the first. A run that fails is NaN."""
        given = self.resumed(states, values, times[0])
        columns = solve(self.system, given, times, first=times[0], tolerance=1e-5, forgiving=True)
        return {name: total_over_groups(self.model, name, columns[name]) for name in self.observed}

    def resumed(self, states: Floats, values: Mapping[str, Floats], first: float) -> dict[str, Floats]:
        """The inputs with which `system` goes on from rows of states."""
        return {**values, _RESUMED: np.asarray(first), **dict(zip(self._names, states.T, strict=False))}

    def _rows(self, columns: Mapping[str, Floats]) -> Floats:
        parts = [columns[name] for name in self._states]
        parts += [total_over_groups(self.model, name, columns[name]) for name in self.observed]
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def run_from(states: Floats, day: float, request: Request) -> dict[str, Floats]:
    """An ODE request, from rows of its first states on `day`. Any further states start as the model says."""
    model = request.model
    count = states.shape[1] // model.groups
    system = lower(model, request.report)
    system = model.cached(("resumable", system, count), lambda: _resumable(system, False, count))
    given = {_STATE.format(at): column for at, column in enumerate(states.T)} | {_RESUMED: np.asarray(day)}
    values = {**request.with_derived_inputs(False).values, **given}
    return solve(system, values, request.times, first=day, workers=request.workers, **request.options)


def _resumable(system: System, noisy: bool, count: int | None = None) -> System:
    """The system that starts from given states, in which what happens at the first moment is already done.

    With `count`, only the first so many states are given.
    """
    graph = system.graph
    add = graph.add
    groups = system.model.groups
    inputs = list(system.inputs)

    def given(name: str | None, default: Floats | float = 0.0) -> int:
        value = np.asarray(default, dtype=float)
        inputs.append(Input(graph.leaf("input", len(inputs), Level.RUN, value.ndim > 0), value, name))
        return inputs[-1].node

    # Only scalar inputs can differ from run to run, so a value by group is a sum of them.
    units = [given(None, row) for row in np.eye(groups)] if system.model.strata else [graph.one]

    def by_group(name: str, at: int) -> int:
        parts = (add("*", unit, given(name.format(at * groups + group))) for group, unit in enumerate(units))
        return graph.fold("+", parts)

    initial = tuple(by_group(_STATE, at) for at in range(count or len(system.states)))
    initial += system.initial[len(initial) :]
    resumed = given(_RESUMED, -math.inf)
    jumps = graph.substitute(system.jumps, {graph.previous: add("max", graph.previous, resumed)})
    loops = list(system.loops)
    watched = list(system.watched)
    for number, at in enumerate(at for at, loop in enumerate(loops) if loop.change):
        armed = given(ARMED.format(number))
        loops[at] = replace(loops[at], settings=loops[at].settings | {LoopSetting.AT_START: armed})
        watched[at] = add("where", given(SPENT.format(number)), graph.one, watched[at])
    rates = list(system.rates)
    demographic_noise = given(_DEMOGRAPHIC_NOISE)
    flow_cv = given(_FLOW_CV)
    weighted = len(system.states) + len(system.counted)
    for at, each in enumerate(system.dynamics.transitions if noisy else ()):
        (people,) = one_sided(graph, graph.substitute([each.people], system.size))
        people = add("max", people, graph.zero)
        variance = add("*", people, add("+", demographic_noise, add("*", people, add("*", flow_cv, flow_cv))))
        extra = add("*", add("sqrt", variance), by_group(_NOISE, at))
        changes = list(each.changes)
        if each.flow in system.counted:
            changes.append((len(system.states) + system.counted.index(each.flow), 1.0))
        for variable, change in changes:
            rates[variable] = add("+", rates[variable], add("*", graph.const(change), extra))
    # A weighted count follows the plain ones, with their noise.
    plain = slice(len(system.states), weighted)
    rates[weighted:] = graph.substitute(
        system.weighted, dict(zip(system.variables[plain], rates[plain], strict=True))
    )
    return replace(
        system,
        inputs=tuple(inputs),
        initial=initial,
        jumps=tuple(jumps),
        loops=tuple(loops),
        watched=tuple(watched),
        rates=tuple(rates),
    )
