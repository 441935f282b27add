"""The local law of a rule in Python, by central differences of the function itself.

A review takes the memory m and the daily reports y to the next memory M(m, y) and the decisions U(m, y). The rule's
state is those floating-point numbers of its memory that the reports can move, and that can move a decision. The rest,
such as a flag, a constant or the day of the last review, stays as the model's own run left it.

The function is a black box, so the law is then tested: the rule is run for a year on steady reports, and on slightly
disturbed ones, and must do what the law says.
"""

import math
from collections.abc import Callable, Iterator
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloop.analysis.closed_loop.controllers.memory import numbers_in, with_numbers
from epiloop.analysis.closed_loop.controllers.recording import RecordedRule
from epiloop.differences import finite_differences
from epiloop.engines.feedback.callback import Review, decided_values
from epiloop.engines.feedback.local_law import LinearController, NotDifferentiableError, reached
from epiloop.errors import ComputationError
from epiloop.model.definition import Policy
from epiloop.model.expressions.tree import Floats

_STEP = 1e-6
_ITERATIONS = 8
_MOST_NUMBERS = 200
_LONGEST_HISTORY = 512
# The test of the law: the relative size of the disturbance, and the error that is allowed in the response.
_DISTURBANCE = 1e-5
_ALLOWED_ERROR = 0.01
_TESTED_DAYS = 370
_LEAST_REVIEWS = 12

Memory = dict[Any, Any]


class SwitchingRuleError(ComputationError):
    """The rule acts as a relay, and has no equilibrium."""


class PythonRule:
    """A `SteadyController`. `bounds` has each driven parameter's range, and `interval` the days between reviews."""

    def __init__(
        self, name: str, policy: Policy, region: str | None, bounds: Floats, interval: float
    ) -> None:
        assert isinstance(policy.rule, RecordedRule)
        self._subject = f'the rule of "{name}"'
        self._policy = policy
        self._rule = policy.rule.rule
        self._region = region
        self._bounds = bounds
        self._widths = np.where(bounds[:, 1] > bounds[:, 0], bounds[:, 1] - bounds[:, 0], 1.0)
        self._interval = interval
        record = policy.rule.records[region]
        middle = (min(record.answers, default=0) + max(record.answers, default=0)) / 2
        days = [day for day in record.memories if day >= middle]
        if not days:
            raise self._refusal("has too few reviews in the run, or a memory that cannot be copied")
        held = bounds[:, 0]
        late = {}
        for day, answer in record.answers.items():
            held = held if answer is None else np.array(decided_values(policy, answer, day))
            if day >= middle:
                late[day] = held
        self.usual: Floats = np.mean([*late.values()], axis=0)
        self._has_rested = not np.ptp([*late.values()], axis=0).any()
        # At a usual decision, an integrator is least likely to be at a limit.
        self._day = min(reversed(days), key=lambda day: np.abs((late[day] - self.usual) / self._widths).max())
        self._memory = record.memories[self._day]
        remembered = numbers_in(self._memory)
        self._paths = [path for path, value in remembered.items() if isinstance(value, float | np.floating)]
        if len(self._paths) > _MOST_NUMBERS:
            raise self._refusal(f"remembers over {_MOST_NUMBERS} numbers")
        seen = [numbers_in(each) for each in record.memories.values()] if self._paths else []
        sizes = np.array([max(abs(each.get(path, 0.0)) for each in seen) for path in self._paths], float)
        self._sizes = np.where(sizes > 1e-12, sizes, 1.0)
        self._start = np.array([remembered[path] for path in self._paths], float) / self._sizes

    def _refusal(self, problem: str, kind: type[ComputationError] = ComputationError) -> ComputationError:
        return kind("A020", f"{self._subject} {problem}")

    def jumps(self) -> ComputationError:
        return self._refusal(
            "switches like a relay, so it has no equilibrium to linearise at", SwitchingRuleError
        )

    def _answer(self, memory: Memory, day: float, reports: Floats, recent: Floats | None) -> Floats | None:
        """One review, which changes `memory`. `recent`, over (series, days back), has relative changes of reports."""
        history = np.repeat(reports[:, None], math.floor(day + 1e-9) + 1, axis=1)
        if recent is not None:
            history[:, ::-1][:, : recent.shape[1]] *= 1 + recent[:, : history.shape[1]]
        named = MappingProxyType(dict(zip(self._policy.watched, history, strict=True)))
        try:
            answer = self._rule(Review(day, named, memory, self._region))
            values = None if answer is None else np.array(decided_values(self._policy, answer, day))
        except Exception as error:
            raise self._refusal(f"fails on steady reports: {type(error).__name__}: {error}") from None
        if values is None:
            return None
        if np.isnan(values).any():
            raise self._refusal("returns NaN on steady reports")
        return np.asarray(np.clip(values, *self._bounds.T))

    def _memory_at(self, state: Floats) -> Memory:
        values = dict(zip(self._paths, (state * self._sizes).tolist(), strict=True))
        memory: Memory = with_numbers(self._memory, values)
        return memory

    def _review(
        self, state: Floats, reports: Floats, held: Floats, recent: Floats | None = None, later: float = 0.0
    ) -> Floats:
        """The next state, and then the change in each decision over its range."""
        memory = self._memory_at(state)
        decisions = self._answer(memory, self._day + later, reports, recent)
        remembered = numbers_in(memory)
        after = np.array([remembered.get(path, np.nan) for path in self._paths], float) / self._sizes
        change = 0 * held if decisions is None else (decisions - held) / self._widths
        return np.append(np.where(np.isnan(after), state, after), change)

    def _decisions(self, state: Floats, reports: Floats, held: Floats, changes: Floats) -> Iterator[Floats]:
        """Those of one review after another. `changes`, over (series, day), begins on the day of the first."""
        memory = self._memory_at(state)
        for review in range(math.ceil((changes.shape[1] - 1) / self._interval)):
            day = round(self._day + review * self._interval, 9)
            elapsed = math.floor(day + 1e-9) - math.floor(self._day + 1e-9)
            decisions = self._answer(memory, day, reports, changes[:, elapsed::-1])
            held = held if decisions is None else decisions
            yield held

    def _by_state(self, state: Floats, reports: Floats, held: Floats) -> tuple[Floats, Floats]:
        return _differences(lambda moved: self._review(moved, reports, held), state)

    def _resting_state(self, reports: Floats, held: Floats) -> Floats:
        """By the Gauss-Newton method on M(m) = m and U(m) = `held`. Only the second fixes an integrator."""
        state = self._start.copy()
        size = len(state)
        for _ in range(_ITERATIONS if size else 0):
            found, jacobian = self._by_state(state, reports, held)
            links = jacobian[:size] != 0
            uneven = _STEP * np.linspace(2, 1, _LONGEST_HISTORY)[None]
            is_moved = (self._review(state, reports, held, uneven) != found)[:size]
            is_clock = (self._review(state, reports, held, later=self._interval) != found)[:size]
            free = reached(links, is_moved | ~(links.any(axis=1) | is_clock))
            acting = reached(links.T, jacobian[size:].any(axis=0))
            residual = found - np.r_[state, 0 * held]
            matrix = jacobian - np.eye(*jacobian.shape)
            step = np.zeros(size)
            # What moves no decision, such as a running total, need not rest, and so must not pull on the others.
            for columns, decides in ((free & acting, True), (free & ~acting, False)):
                rows = np.r_[columns, np.full(len(held), decides)]
                block = matrix[np.ix_(rows, columns)]
                block[np.abs(block) < 1e-8] = 0.0
                step[columns] = -np.linalg.lstsq(block, (residual + matrix @ step)[rows], rcond=1e-8)[0]
            state += step
            if np.abs(step).max() < 1e-9:
                break
        return state

    def asked(self, reports: Floats, decisions: Floats, states: Floats) -> Floats:
        state = self._resting_state(reports, decisions)
        # An integrator's drift shows at the second review.
        steady = np.zeros((len(reports), math.ceil(self._interval) + 2))
        answers = self._decisions(state, reports, decisions, steady)
        return [next(answers) for _ in range(2 if len(state) else 1)][-1]

    def linearised(
        self, reports: Floats, decisions: Floats, states: Floats, checked: bool
    ) -> LinearController:
        state = self._resting_state(reports, decisions)
        size = len(state)
        if checked:
            self._check_steady(state, reports, decisions)
        by_state = self._by_state(state, reports, decisions)[1]
        links = by_state[:size] != 0
        acting = reached(links.T, by_state[size:].any(axis=0))
        shape = len(reports), self._days_read(state, reports, decisions, acting)
        by_report = _differences(
            lambda recent: self._review(state, reports, decisions, recent.reshape(shape)),
            np.zeros(math.prod(shape)),
        )[1].reshape(-1, *shape)
        kept = acting & reached(links, by_report[:size].any(axis=(1, 2)))
        # A report of zero is one on the infected where there are none, and then no root depends on its gain.
        by_report /= np.where(reports != 0, reports, np.inf)[:, None]
        law = LinearController(
            by_state[:size][np.ix_(kept, kept)],
            by_report[:size][kept],
            by_state[size:, kept] * self._widths[:, None],
            by_report[size:] * self._widths[:, None, None],
        )
        if checked:
            self._check_law(law, state, reports, decisions)
        return law

    def _days_read(self, state: Floats, reports: Floats, held: Floats, acting: NDArray[np.bool_]) -> int:
        """How many days' reports matter, as a power of two."""
        rows = np.r_[acting, np.ones(len(held), bool)]
        at_rest = self._review(state, reports, held)
        older = _DISTURBANCE * (
            1 + np.random.default_rng(0).random((len(reports), math.floor(self._day) + 1))
        )
        days = 1
        while days <= _LONGEST_HISTORY:
            older[:, :days] = 0.0
            if np.abs(self._review(state, reports, held, older) - at_rest)[rows].max() < 1e-8 * _DISTURBANCE:
                return days
            days *= 2
        raise self._refusal(
            f"reads reports that are over {_LONGEST_HISTORY} days old; a sum or an average of all of them can be "
            "kept in review.memory"
        )

    def check_repeatable(self, reports: Floats, held: Floats) -> None:
        first = self._review(self._start, reports, held)
        for factor in (1.0, 0.5, 2.0, 1.0):
            self._review(self._start, factor * reports, held)
            if not np.array_equal(self._review(self._start, reports, held), first):
                raise self._refusal(
                    "answers the same review in different ways, so it is random, or keeps a state outside "
                    "review.memory"
                )

    def _check_steady(self, state: Floats, reports: Floats, held: Floats) -> None:
        if self._answer(self._memory_at(state), self._day, reports, None) is None and not self._has_rested:
            raise self.jumps()  # within a dead band, it would keep a decision that it never takes
        days = math.ceil(max(_TESTED_DAYS, _LEAST_REVIEWS * self._interval))
        answers = np.array([*self._decisions(state, reports, held, np.zeros((len(reports), days)))])
        if (np.abs(answers - held) > 1e-5 * self._widths).any():
            raise self._refusal("changes its decision while the reports stay the same, so it depends on time")

    def _check_law(self, law: LinearController, state: Floats, reports: Floats, held: Floats) -> None:
        history = law.D.shape[2]
        days = math.ceil(max(_TESTED_DAYS, _LEAST_REVIEWS * self._interval))
        changes = _DISTURBANCE * np.random.default_rng(0).standard_normal((len(reports), days))
        answers = np.array([*self._decisions(state, reports, held, changes)])
        steady = np.array([*self._decisions(state, reports, held, 0 * changes)])
        padded = np.pad(changes * reports[:, None], ((0, 0), (history, 0)))
        linear = np.zeros(len(law.A))
        expected = []
        for review in range(len(answers)):
            elapsed = math.floor(self._day + review * self._interval + 1e-9) - math.floor(self._day + 1e-9)
            recent = padded[:, elapsed + history : elapsed : -1]
            expected.append(law.C @ linear + np.tensordot(law.D, recent))
            linear = law.A @ linear + np.tensordot(law.B, recent)
        allowed = _ALLOWED_ERROR * np.abs(expected).max(axis=0) + 1e-3 * _DISTURBANCE * self._widths
        if not (np.abs(answers - steady - expected) <= allowed).all():
            raise self._refusal(
                "has no one derivative at the equilibrium: it jumps or bends there, or its response depends on time",
                NotDifferentiableError,
            )


def _differences(function: Callable[[Floats], Floats], point: Floats) -> tuple[Floats, Floats]:
    return finite_differences(lambda runs: np.array([*map(function, runs)]), point, _STEP, "central")
