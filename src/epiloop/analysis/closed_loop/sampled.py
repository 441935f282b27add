"""The open loop of rules that decide at set times and hold their effort in between, as a system in discrete time.

Its step is the common period of all reports and reviews, and its inputs are the decisions within that period
(lifting: Chen and Francis 1995). Between two decisions the plant is solved by a matrix exponential, so any delay,
moving average or review period is exact. With ξ the plant's state and the efforts that are held,

    ξₖ₊₁ = Φ ξₖ + Γ uₖ,    asked forₖ = Σₙ (Cₙ ξₖ₋ₙ + Dₙ uₖ₋ₙ) + the rules' own states.

A continuous rule beside a sampled one is taken to decide four times a day.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import numpy as np
from scipy import linalg

from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.analysis.closed_loop.schedule import EPSILON, DecisionSchedule, RuleTiming
from epiloop.analysis.closed_loop.state_space import MOST_DENSE_ORDER, StateSpace
from epiloop.engines.feedback.local_law import LinearController
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.base import LinearLaw


def check_memory(states: float) -> None:
    if states > MOST_DENSE_ORDER:
        raise ComputationError(
            "A020", f"the sensors' past takes over {MOST_DENSE_ORDER:,} states, too many for memory"
        )


class _LiftedPlant:
    """The plant over one period. Each quantity is a row of coefficients on [x, the held efforts, the decisions]."""

    def __init__(self, plant: StateSpace, decisions: list[tuple[float, int]], period: float) -> None:
        """`decisions` has the time within the period, and the loop, of each."""
        self.plant = plant
        self.period = period
        size, loops = plant.B.shape
        count = len(decisions)
        self._held = slice(size, size + loops)
        self._integrals = slice(size + loops, None)
        # The state, the efforts that are held, and the integrals of the watched values.
        self._generator = np.zeros((size + 2 * loops,) * 2)
        self._generator[:size, : size + loops] = np.c_[plant.A - np.eye(size) * plant.step, plant.B]
        self._generator[self._integrals, : size + loops] = np.c_[plant.C, plant.D]
        self._transition = cache(self._over)
        self._state = cache(self._within)

        state = np.zeros((size + 2 * loops, size + loops + count))
        state[: size + loops, : size + loops] = np.eye(size + loops)
        taken = defaultdict(list)
        for column, (time, loop) in enumerate(decisions, size + loops):
            taken[time].append((size + loop, column))
        steps = np.arange(period) if plant.step else [0.0]
        self._times = np.union1d([time for time, _ in decisions], steps)
        self._states = []
        for time, length in zip(self._times, np.diff(self._times, append=period), strict=True):
            for row, column in taken[time]:
                state[row] = 0.0
                state[row, column] = 1.0
            self._states.append(state)
            state = self._transition(round(length, 9)) @ state
        self._total = state[self._integrals]
        self.next_state = state[: size + loops]

    def _over(self, length: float) -> Floats:
        if length and not self.plant.step:
            if length > 1 and length % 1 == 0:  # daily reports ask for each whole day in turn
                return np.linalg.matrix_power(self._transition(1.0), round(length))
            return np.asarray(linalg.expm(self._generator * length))
        # In discrete time the state stands still until the day ends.
        change = self._generator * length
        change[: len(self.plant.A)] *= length >= 1
        return np.eye(len(change)) + change

    def _at(self, time: float, side: float) -> tuple[int, Floats]:
        """How many periods ago `time` was, and the state then."""
        ago = -math.floor((time + side) / self.period)
        return ago, self._state(round(time + ago * self.period, 9), side)

    def _within(self, within: float, side: float) -> Floats:
        at = np.searchsorted(self._times, within + side, side="right") - 1
        return self._transition(round(within - self._times[at], 9)) @ self._states[at]

    def reading(self, loop: int, time: float, age: float, window: float) -> Iterator[tuple[int, Floats]]:
        """The terms, by periods ago, of the watched value `age` days before `time`, averaged over `window`."""
        ago, state = self._at(time - age, EPSILON)
        if window < EPSILON:
            watched = self._generator[self._integrals][loop]
            if age:
                yield ago, watched @ state
                return
            # With no delay, a rule sees the efforts that held before it decides.
            earlier, before = self._at(time, -EPSILON)
            yield ago, watched[: self._held.start] @ state[: self._held.start]
            yield earlier, watched[self._held] @ before[self._held]
            return
        earlier, before = self._at(time - age - window, EPSILON)
        yield ago, state[self._integrals][loop] / window
        yield earlier, -before[self._integrals][loop] / window
        for whole in range(ago + 1, earlier + 1):
            yield whole, self._total[loop] / window


def _readings(
    feedback: Feedback, timing: RuleTiming, time: float, discrete: bool
) -> list[tuple[float, float, float]]:
    """The report that a decision at `time` acts on, as the time, the age and the weight of each reading in it."""
    if feedback.daily:
        age, weights = feedback.daily_weights()
        arrived = feedback.lag + math.floor(time - feedback.lag + EPSILON)
        arrived = math.ceil(arrived - EPSILON) if discrete else arrived
        arrivals = [time - wait for wait in timing.waits] or [arrived]
        shares = (weights / len(arrivals)).tolist()
        return [(each - back, age, share) for each in arrivals for back, share in enumerate(shares)]
    age = feedback.lag + feedback.delay
    if feedback.review or discrete:
        return [(time, age, 1.0)]
    # A hold is half a step of delay, so the reading is that much newer, or else extrapolated.
    step = timing.interval
    if age > step / 2:
        return [(time, age - step / 2, 1.0)]
    ahead = 0.5 - age / step
    return [(time, 0.0, 1 + ahead), (time - step, 0.0, -ahead)]


def _earlier(time: float, days: float, discrete: bool) -> list[tuple[float, float]]:
    """The time so many days earlier, with its weight. In discrete time it is shared between two days."""
    if not (part := days % 1 if discrete else 0.0):
        return [(time - days, 1.0)]
    return [(time - days + part, 1 - part), (time - days + part - 1, part)]


def sampled_loop(
    plant: StateSpace,
    feedbacks: Sequence[Feedback],
    laws: Sequence[LinearLaw],
    schedule: DecisionSchedule,
    controllers: Mapping[int, LinearController],
) -> StateSpace:
    """From the decisions applied in a period to those that the rules then ask for.

    Each of `controllers` reads and sets the loops from that of its key on, whose own laws have no gain.
    """
    discrete = bool(plant.step)
    period, timings, decisions, _ = schedule
    check_memory(max(each.lag + each.delay + each.average for each in feedbacks) / period)
    lifted = _LiftedPlant(plant, decisions, period)
    count = len(decisions)
    size = len(lifted.next_state)
    integrating = [loop for loop, law in enumerate(laws) if law.integral]
    width = count + len(integrating) + sum(len(each.A) for each in controllers.values())
    # By periods ago: a row for each decision, then one for what each of the rules' states gains in the period.
    terms: dict[int, Floats] = defaultdict(lambda: np.zeros((width, size + count)))
    # The same rows, by the rules' states at the start of the period.
    carried = np.eye(width, width - count, -count)

    @cache
    def report(loop: int, time: float) -> dict[int, Floats]:
        """By periods ago, the terms of the report that a decision at `time` acts on."""
        feedback = feedbacks[loop]
        sums: dict[int, Floats] = {}
        for when, age, weight in _readings(feedback, timings[loop], time, discrete):
            for ago, row in lifted.reading(loop, when, age, feedback.window):
                sums[ago] = sums.get(ago, 0.0) + feedback.ascertainment * weight * row
        return sums

    def add_report(loop: int, time: float, rows: list[int], gain: float | Floats) -> None:
        gains = np.array(gain, ndmin=1)[:, None]
        for ago, row in report(loop, time).items() if gains.any() else ():
            terms[ago][rows] += gains * row

    by_loop = [[at for at, (_, other) in enumerate(decisions) if other == loop] for loop in range(len(laws))]
    for at, (time, loop) in enumerate(decisions):
        law = laws[loop]
        own = by_loop[loop]
        elapsed = (time - decisions[own[own.index(at) - 1]][0]) % period or period
        # A longer hold delays the proportional term by half as much, the derivative by as much, and the integral not.
        longer_by = timings[loop].longer_by
        for when, share in _earlier(time, longer_by / 2, discrete):
            add_report(loop, when, [at], share * law.proportional)
        for when, share in _earlier(time, longer_by, discrete):
            add_report(loop, when, [at], share * law.derivative / elapsed)
            add_report(loop, when - elapsed, [at], -share * law.derivative / elapsed)
        if law.integral:
            later = [index for index in own if index >= at]
            add_report(loop, time, [*later, count + integrating.index(loop)], law.integral * elapsed)
            carried[at, integrating.index(loop)] = 1.0
    taken = count + len(integrating)
    for first, controller in controllers.items():
        if len(controller.A) and timings[first].longer_by:
            raise ComputationError("A020", "a rule with a memory shares no period with the other rules")
        reviews = [(at, time) for at, (time, loop) in enumerate(decisions) if loop == first]
        states = list(range(taken, taken + len(controller.A)))
        rows = [at + each for at, _ in reviews for each in range(len(controller.C))] + states
        by_state, by_report = _over_reviews(controller, len(reviews))
        carried[rows, taken - count : taken - count + len(states)] = by_state
        for review, series, back in np.argwhere(by_report.any(axis=0)).tolist():
            time = reviews[review][1] - back
            for when, share in _earlier(time, timings[first].longer_by / 2, discrete):
                add_report(first + series, when, rows, share * by_report[:, review, series, back])
        taken += len(states)
    memory = [terms[ago] for ago in range(max(terms, default=0) + 1)]
    return _realisation(lifted.next_state, memory, carried, period)


def _over_reviews(controller: LinearController, reviews: int) -> tuple[Floats, Floats]:
    """The decisions of each review and then the last state: by the first state, and by (review, series, days back)."""
    by_state = np.eye(len(controller.A))
    by_report = np.zeros((len(controller.A), reviews, *controller.B.shape[1:]))
    state_rows = []
    report_rows = []
    for review in range(reviews):
        state_rows.append(controller.C @ by_state)
        report_rows.append(np.tensordot(controller.C, by_report, 1))
        report_rows[-1][:, review] = controller.D
        by_state = controller.A @ by_state
        by_report = np.tensordot(controller.A, by_report, 1)
        by_report[:, review] = controller.B
    return np.vstack([*state_rows, by_state]), np.concatenate([*report_rows, by_report])


def _realisation(next_state: Floats, terms: list[Floats], carried: Floats, period: float) -> StateSpace:
    """The observer canonical form: beside ξ, what the past has already added to each coming period's rows."""
    size = len(next_state)
    width, own = carried.shape
    count = width - own
    # A row has a pending sum only for the periods from which something still reaches it.
    is_read = np.array([each.any(axis=1) for each in terms])
    is_kept = np.logical_or.accumulate(is_read[::-1])[::-1]
    is_kept[0] = True
    pending = int(is_kept[1:].sum())
    order = size + pending + own
    check_memory(pending)

    # Columns: ξ, the pending sums, the rules' states, the inputs.
    def spread(rows: Floats) -> Floats:
        return np.hstack([rows[:, :size], np.zeros((len(rows), pending + own)), rows[:, size:]])

    sums = spread(np.vstack([each[kept] for each, kept in zip(terms, is_kept, strict=True)]))
    places = np.cumsum(is_kept).reshape(is_kept.shape) - 1
    sums[places[:-1][is_kept[1:]], size + np.arange(pending)] = 1.0
    sums[:width, size + pending : order] = carried
    update = np.vstack([spread(next_state), sums[width:], sums[count:width]])
    return StateSpace(
        update[:, :order], update[:, order:], sums[:count, :order], sums[:count, order:], period
    )
