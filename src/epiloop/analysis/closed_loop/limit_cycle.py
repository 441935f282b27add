"""Where the model's own run ends up under its policies: at rest, or on a cycle. This needs no linearisation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.analysis.outbreak import DAYS, run_states
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.loop_layout import LEVEL_SCALE
from epiloop.compiler.lowering.system import effort_names
from epiloop.model.expressions.tree import Floats

# The most samples of a run. A large model gets fewer, so that they hold about so many numbers.
_SAMPLES = 2001
_LEAST_SAMPLES = 201
_MOST_NUMBERS = 40_000_000
_LEAST_WAVES = 4
_SAMPLES_A_WAVE = 20
# A swing in prevalence below this share of its peak is rest.
_STILL = 1e-4
# Waves that differ by less than this share are alike.
_ALIKE = 0.02
_GONE = 1e-7


@dataclass(frozen=True, eq=False)
class LimitCycle:
    """The lasting oscillation of the model's own run, without noise or missing reports.

    Attributes
    ----------
    period : float
        The mean time between waves, in days.
    regular : bool
        Whether all those times are within 2% of their mean.
    low, high, mean : float
        The least, the greatest and the mean number infected.
    effort : mapping
        Each policy's mean effort, which for a relay is the share of the time that it is on; or its mean level.
    series : mapping
        The last waves: `day`, `infected`, `susceptible` and each policy's effort.
    """

    period: float
    regular: bool
    low: float
    high: float
    mean: float
    effort: Mapping[str, float]
    series: Mapping[str, Floats] = field(repr=False)


@dataclass(frozen=True, eq=False)
class LateRun:
    """The end of a run. `states` is over (time, state, group), and `efforts` over (time, policy)."""

    times: Floats
    states: Floats
    efforts: Floats
    prevalence: Floats
    is_gone: bool

    @property
    def is_still(self) -> bool:
        return self.is_gone or bool(np.ptp(self.prevalence) <= _STILL * self.prevalence.max())

    def waves(self) -> Floats:
        """The times at which prevalence rises through 60% of its range, having been below 40%."""
        shares = (self.prevalence - self.prevalence.min()) / (np.ptp(self.prevalence) or 1.0)
        outside = np.flatnonzero(np.abs(shares - 0.5) >= 0.1)
        after = outside[1:][np.diff((shares[outside] > 0.5).astype(int)) > 0]
        part = (shares[after] - 0.6) / (shares[after] - shares[after - 1])
        return np.asarray(self.times[after] - part * (self.times[1] - self.times[0]))


def late_run(vector_field: VectorField, days: float, window: float | None = None) -> LateRun:
    """The last `window` days of a run, or its second half."""
    window = window or days / 2
    size = len(vector_field.variables) * vector_field.model.groups
    samples = min(max(_MOST_NUMBERS // size, _LEAST_SAMPLES), _SAMPLES)
    times = np.linspace(days - window, days, samples)
    if vector_field.model.discrete:
        times = np.arange(round(days - window), days + 1, max(window // samples, 1), dtype=float)
    early = np.arange(0.0, min(times[0], DAYS), 10 * (_SAMPLES // samples))
    count = len(vector_field.model.policies)
    # The flows are those of the analysis's own run, whose machine code then serves here too.
    flows = dict.fromkeys(each.flow for each in vector_field.new_cases if each.flow)
    states, columns = run_states(
        vector_field, np.r_[early, times], (*effort_names(vector_field.model), *flows)
    )
    prevalence = states[:, vector_field.carriers].sum(axis=(1, 2))
    late = slice(len(early), None)
    is_gone = bool(prevalence[-len(times) // 2 :].max() <= _GONE * prevalence.max())
    efforts = np.reshape(columns[:count], (count, len(states))).T
    return LateRun(times, states[late], efforts[late], prevalence[late], is_gone)


def as_shown(feedback: Feedback, effort: Floats) -> Floats:
    """A rule with levels gives its level."""
    return effort * LEVEL_SCALE if feedback.rule.actuation == "levels" else effort


def limit_cycle(
    vector_field: VectorField,
    feedbacks: Sequence[Feedback],
    run: LateRun,
    ending: Callable[[float], LateRun] | None = None,
) -> LimitCycle | None:
    """The cycle that `run` is on, unless its waves are too few to tell, or are dying down or building up.

    `ending` gives so many of its last days. By default it runs the model again, to sample them finely.
    """
    days = float(run.times[-1])
    ending = ending or partial(late_run, vector_field, days)
    waves = run.waves()
    if run.is_still or len(waves) < _LEAST_WAVES:
        return None
    earlier, later = map(np.ptp, np.array_split(run.prevalence, 2))
    if abs(later - earlier) > 5 * _ALIKE * earlier:
        return None
    most_waves = len(run.times) // _SAMPLES_A_WAVE
    while len(waves) > most_waves and np.ptp(run.times) > 20:  # sample a fast cycle more finely
        run = ending(np.ptp(run.times) / 10)
        waves = run.waves()
    if len(waves) < 2:
        return None
    intervals = np.diff(waves)
    period = float(intervals.mean())
    whole = (run.times >= waves[0]) & (run.times < waves[-1])
    last = ending(min(3 * period, days / 2))
    shown = [(at, each) for at, each in enumerate(feedbacks) if each.rule.decide]
    series = {
        "day": last.times,
        "infected": last.prevalence,
        "susceptible": last.states[:, vector_field.susceptible].sum(axis=(1, 2)),
    }
    both = np.r_[run.prevalence, last.prevalence]
    return LimitCycle(
        period=period,
        regular=bool(np.abs(intervals - period).max() <= _ALIKE * period),
        low=float(both.min()),
        high=float(both.max()),
        mean=float(run.prevalence[whole].mean()),
        effort={each.name: float(as_shown(each, run.efforts[whole, at]).mean()) for at, each in shown},
        series=series | {f"effort of {each.name}": as_shown(each, last.efforts[:, at]) for at, each in shown},
    )
