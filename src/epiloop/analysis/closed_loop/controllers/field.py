"""The closed-loop field of a model with controllers that run in Python, beside any other rules.

Such a policy takes several loops: one for each series that it watches, and after the first, one for each parameter
that it drives. The effort of that loop, its command, places the parameter within its range. With the commands fixed,
the field is an ordinary one, so an equilibrium is a fixed point of commands → equilibrium → reports → commands.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiloop.analysis.closed_loop.controllers.fixed_point import fixed_point
from epiloop.analysis.closed_loop.controllers.python_rule import PythonRule
from epiloop.analysis.closed_loop.delay_jacobian import MORE_POINTS
from epiloop.analysis.closed_loop.equilibrium import ClosedLoopField, LoopEquilibrium, acting_laws
from epiloop.analysis.closed_loop.feedback import Feedback, read_loop
from epiloop.analysis.closed_loop.linear_loop import LinearLoop
from epiloop.analysis.closed_loop.state_space import StateSpace
from epiloop.analysis.vector_field import VectorField
from epiloop.engines.feedback.local_law import LinearController, SteadyController
from epiloop.engines.feedback.planners import PLANNERS
from epiloop.errors import ComputationError
from epiloop.model.definition import Policy
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules import CALLBACK
from epiloop.model.rules.base import LinearLaw

# Each step of the search finds an equilibrium for each command.
_MOST_COMMANDS = 24
# How nearly a controller must ask for its commands again. A planner is only as exact as its solver, and is slow,
# so at other ascertainments than the stated one it is asked for less.
_RULE_TOLERANCE = 1e-9
_PLAN_TOLERANCE = 1e-5
_ROUGH_PLAN_TOLERANCE = 2e-3
_PLAN_RESOLUTION = 0.01


@dataclass(frozen=True, eq=False)
class _Wiring:
    """One controller's loops: those whose reports it reads, and those whose commands it sets."""

    policy: Policy
    feedback: Feedback
    reads: list[int]
    sets: list[int]
    bounds: Floats
    vector_field: VectorField

    @property
    def widths(self) -> Floats:
        low, high = self.bounds.T
        return np.where(high > low, high - low, np.inf)

    @cached_property
    def controller(self) -> SteadyController:
        """Made on first use, since a planner is slow to set up."""
        feedback = self.feedback
        policy = self.policy
        interval = feedback.review or 1.0
        if policy.rule:
            region = (
                policy.region and self.vector_field.model.strata[policy.region[0]].groups[policy.region[1]]
            )
            return PythonRule(feedback.name, policy, region, self.bounds, interval)
        settings = dict(zip(feedback.rule.settings, feedback.settings.tolist(), strict=False))
        times = {"day": float(self.vector_field.time), "first": feedback.first - feedback.lag}
        return PLANNERS[policy.kind].steady(policy.assumed, self.bounds, period=interval, **times, **settings)

    def steady(self, point: LoopEquilibrium, feedbacks: Sequence[Feedback]) -> tuple[Floats, Floats, Floats]:
        """The reports, the decisions and the states at `point`."""
        reports = np.array([feedbacks[at].ascertainment * point.watched[at] for at in self.reads])
        low, high = self.bounds.T
        return reports, low + (high - low) * point.efforts[self.sets], point.states

    def commands(self, decisions: Floats) -> Floats:
        return np.asarray(np.clip((decisions - self.bounds[:, 0]) / self.widths, 0, 1))


class ControlledField(ClosedLoopField):
    """`feedbacks` has each policy's first loop. This field's own go on with their other loops."""

    is_vectorised = False

    def __init__(
        self,
        vector_field: VectorField,
        feedbacks: Sequence[Feedback],
        start: Floats,
        delayed: VectorField | None = None,
    ) -> None:
        running = delayed or vector_field
        loops = [loop for loop in running.system.loops if loop.policy]
        others = (replace(read_loop(running, loop), rule=CALLBACK) for loop in loops[len(feedbacks) :])
        every = [*feedbacks, *others]
        self._wirings = []
        self._notes = []
        for at, policy in enumerate(running.model.policies):
            parts = [index for index, loop in enumerate(loops) if loop.policy is loops[at].policy]
            review = every[at].review
            if policy.assumed and review and abs(review - (whole := max(round(review), 1))) > 1e-9:
                self._notes.append(f"The planner's review of {review:.4g} days is taken as {whole}.")
                every = [replace(each, review=float(whole)) for each in every]
            if policy.in_python:
                sets = parts[1 : 1 + len(policy.driven)]
                bounds = np.array([every[index].bounds for index in sets])
                self._wirings.append(
                    _Wiring(policy, every[at], parts[: len(policy.watched)], sets, bounds, running)
                )
        super().__init__(vector_field, every, start, delayed)
        self._policies = len(feedbacks)
        self._commands = [at for each in self._wirings for at in each.sets]
        if len(self._commands) > _MOST_COMMANDS:
            raise ComputationError("A020", f"rules in Python set over {_MOST_COMMANDS} values in all")
        self.plans = any(each.policy.assumed for each in self._wirings)
        self._laws: dict[LoopEquilibrium, list[LinearController]] = {}
        self._report = 0.0
        if self.plans:
            self.resolution = _PLAN_RESOLUTION

    def _with_commands(self, point: Floats) -> Floats:
        """A point with an effort for each policy, continued with the usual commands of the run."""
        whole = np.pad(point, (0, self.size + len(self.feedbacks) - len(point)))
        for each in self._wirings:
            whole[self.size + each.reads[0]] = 1.0  # it acts
            if len(point) < len(whole) and each.policy.rule:
                assert isinstance(each.controller, PythonRule)
                whole[self.size + np.array(each.sets)] = each.commands(each.controller.usual)
        return whole

    def solve_each(
        self, starts: Floats, problems: Sequence[Sequence[Feedback]], endemic: bool = True
    ) -> dict[int, LoopEquilibrium]:
        found = {}
        self.failure = None
        for at, (points, feedbacks) in enumerate(zip(starts, problems, strict=True)):
            is_near = points.shape[1] == self.size + len(self.feedbacks)
            whole = np.array([self._with_commands(each) for each in points])
            if point := self._search(whole, feedbacks, endemic, is_near):
                found[at] = point
        return found

    def _search(
        self, starts: Floats, feedbacks: Sequence[Feedback], endemic: bool, is_near: bool
    ) -> LoopEquilibrium | None:
        """`is_near` says that the first start is the equilibrium under other sensors."""
        places = self.size + np.array(self._commands)
        held: dict[bytes, LoopEquilibrium | None] = {}
        residuals: dict[bytes, Floats] = {}

        def holding(commands: Floats) -> LoopEquilibrium | None:
            if (key := commands.tobytes()) not in held:
                known = [np.r_[each.states.ravel(), each.efforts] for each in held.values() if each]
                known.sort(key=lambda each: np.abs(each[places] - commands).max())
                points = np.vstack([*known[:1], starts[: 2 if known else None]])
                points[:, places] = commands
                held[key] = ClosedLoopField.solve_each(self, points[None], [feedbacks], endemic).get(0)
            return held[key]

        def residual(commands: Floats) -> Floats | None:
            if not (point := holding(commands)):
                return None
            if (key := commands.tobytes()) not in residuals:
                asked = [
                    each.commands(each.controller.asked(*each.steady(point, feedbacks)))
                    for each in self._wirings
                ]
                residuals[key] = np.concatenate(asked) - commands
            return residuals[key]

        usual = starts[0, places]
        # The usual commands may end the infection, and either end of a range may be the mild one.
        tried = [usual, *(usual + share * (end - usual) for share in (0.5, 1.0) for end in (0.0, 1.0))]
        if (first := next((each for each in tried if holding(each)), None)) is None:
            return None
        tolerance = _RULE_TOLERANCE
        if self.plans:
            tolerance = _ROUGH_PLAN_TOLERANCE if is_near else _PLAN_TOLERANCE
        if self.plans and is_near and len(first) == 1:
            first = self._keeping_report(holding, first, feedbacks[0].ascertainment)
        commands, rests = fixed_point(residual, first, 0.01 if is_near else 0.1, tolerance)
        point = holding(commands)
        if rests and point:
            self._report = feedbacks[0].ascertainment * float(point.watched[0])
            return point
        # A search that ends where the infection dies out has met no jump.
        ended = [np.frombuffer(key) for key, each in held.items() if each is None]
        if point and not any(np.abs(each - commands).max() < 1e-6 for each in ended):
            self.failure = self._failure(point, feedbacks, residuals[commands.tobytes()])
        return None

    def _keeping_report(
        self, holding: Callable[[Floats], LoopEquilibrium | None], start: Floats, ascertainment: float
    ) -> Floats:
        """The command that gives the last equilibrium's report. A planner holds its report near a limit."""

        def excess(commands: Floats) -> Floats | None:
            point = holding(commands)
            return None if point is None else ascertainment * point.watched[:1] / self._report - 1

        step = 1e-3 if start[0] < 0.5 else -1e-3
        here, beside = (excess(each) if self._report else None for each in (start, start + step))
        if here is None or beside is None:
            return start
        falls = np.sign((here - beside) * step)

        def residual(commands: Floats) -> Floats | None:
            found = excess(commands)
            return None if found is None else falls * found

        found = fixed_point(residual, start, 0.05, 1e-3)[0]
        return found if holding(found) else start

    def _failure(
        self, point: LoopEquilibrium, feedbacks: Sequence[Feedback], left: Floats
    ) -> ComputationError:
        worst = self._commands[int(np.abs(left).argmax())]
        wiring = next(each for each in self._wirings if worst in each.sets)
        if not isinstance(wiring.controller, PythonRule):
            return ComputationError(
                "A020", "no steady controls were found that the planner would choose again"
            )
        wiring.controller.check_repeatable(*wiring.steady(point, feedbacks)[:2])
        return wiring.controller.jumps()

    def check_laws(self, point: LoopEquilibrium) -> list[str]:
        """Test that each controller follows its linear law at `point`. The notes say what the laws leave out."""
        for each in self._wirings:
            if isinstance(each.controller, PythonRule):
                each.controller.check_repeatable(*each.steady(point, self.feedbacks)[:2])
        self._laws[point] = self._linearised(point, self.feedbacks, checked=True)
        return self._notes + [note for law in self._laws[point] for note in law.notes]

    def _linearised(
        self, point: LoopEquilibrium, feedbacks: Sequence[Feedback], checked: bool
    ) -> list[LinearController]:
        return [each.controller.linearised(*each.steady(point, feedbacks), checked) for each in self._wirings]

    def linear_loop(
        self,
        point: LoopEquilibrium,
        feedbacks: Sequence[Feedback],
        frequency: float = 0.0,
        more: int = MORE_POINTS,
    ) -> LinearLoop:
        """A controller takes as many loops as it has series, or decisions that move, whichever are more."""
        if feedbacks and point not in self._laws:
            self._laws[point] = self._linearised(point, feedbacks, checked=False)
        laws = acting_laws(point, feedbacks)
        sensors = [feedbacks[at] for at in laws]
        # By their place in the linear loop, the field's loops whose efforts are applied and whose values are read.
        driving = dict(enumerate(laws))
        watching = dict(driving)
        controllers = {}
        for wiring, law in zip(self._wirings, self._laws[point] if feedbacks else (), strict=False):
            moves = law.C.any(axis=1) | law.D.any(axis=(1, 2))
            if not moves.any():
                continue
            widths = wiring.widths[moves]
            first = len(sensors)
            controllers[first] = law._replace(
                C=law.C[moves] / widths[:, None], D=law.D[moves] / widths[:, None, None]
            )
            driving |= dict(enumerate(np.array(wiring.sets)[moves].tolist(), first))
            watching |= dict(enumerate(wiring.reads, first))
            spare = [wiring.reads[0]] * (int(moves.sum()) - len(wiring.reads))
            sensors += [feedbacks[at] for at in wiring.reads + spare]
        plant, resolved = self._plant(point, [*driving.values()], [*watching.values()], frequency, more)
        inputs = np.eye(len(sensors))[[*driving]]
        outputs = np.eye(len(sensors))[[*watching]].T
        square = StateSpace(
            plant.A, plant.B @ inputs, outputs @ plant.C, outputs @ plant.D @ inputs, plant.step
        )
        no_gain = [LinearLaw(math.nan, 0.0)] * (len(sensors) - len(laws))
        return LinearLoop(
            square, tuple(sensors), (*laws.values(), *no_gain), resolved, controllers=controllers
        )

    def signals(self, point: LoopEquilibrium) -> Floats:
        return np.append(point.efforts[: self._policies], point.efforts[self._commands])

    def shown(self, point: LoopEquilibrium) -> tuple[dict[str, float], dict[str, float]]:
        """A controller gives the value of each driven parameter, and the report on each series."""
        efforts, reports = super().shown(replace(point, efforts=point.efforts[: self._policies]))
        for each in self._wirings:
            name = each.feedback.name
            reported, decisions, _ = each.steady(point, self.feedbacks)
            for table, keys, values in (
                (efforts, each.policy.driven, decisions),
                (reports, each.policy.watched, reported),
            ):
                del table[name]
                table |= {
                    f"{name}.{key}" if len(keys) > 1 else name: float(value)
                    for key, value in zip(keys, values, strict=True)
                }
        return efforts, reports
