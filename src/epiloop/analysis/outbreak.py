"""The model's own run, with its changes and its policy: final size, waves and the effective R."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from epiloop.analysis.disease_free import settled
from epiloop.analysis.effective_r import in_batches, reproduction_at
from epiloop.analysis.next_generation import linearised
from epiloop.analysis.reduced_form import implied_population
from epiloop.analysis.threshold import Threshold
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.lowering.system import effort_names, lower, state_names
from epiloop.engines.ode.ensemble import solve
from epiloop.model.expressions.tree import Floats

DAYS = 4000
MOST_STATES = 2000

# An epidemic is over once the infected stay below this share of their peak.
_OVER = 1e-7
_MOST_PEAKS = 100


@dataclass(frozen=True)
class Peak:
    day: float
    infected: float


@dataclass(frozen=True, eq=False)
class Outbreak:
    """`infections` counts the infected of day 0 and all whom a flow infects.

    `final_size` is that per person, or None unless the epidemic is `over` and the model has a population.
    `period` is the median time between waves.
    `series` has arrays by day: `day`, `infected`, `linearised` and `effective_R`.
    """

    days: float
    infections: float
    final_size: float | None
    peaks: tuple[Peak, ...]
    period: float | None
    series: Mapping[str, Floats] = field(repr=False)
    over: bool = False


def run_states(
    snapshot: VectorField, times: Floats, extra: tuple[str, ...] = ()
) -> tuple[Floats, list[Floats]]:
    """The states over (time, state, group), and each extra name over time."""
    model = snapshot.model
    names = state_names(model)
    system = lower(model, (*names, *extra), model.discrete)
    columns = solve(system, snapshot.values, times, tolerance=1e-10)
    states = np.stack([columns[name][0].reshape(len(times), -1) for name in names], axis=1)
    return states, [columns[name][0] for name in extra]


def outbreak(snapshot: VectorField, found: Threshold, days: int, whole: bool) -> Outbreak:
    """Unless `whole`, the series stop where little is left to see."""
    model = snapshot.model
    infected = snapshot.infected
    times = np.arange(days + 1.0)
    flows = tuple(dict.fromkeys(each.flow for each in snapshot.new_cases if each.flow))
    extra = (*effort_names(model), *flows)
    states, columns = run_states(snapshot, times, extra)
    efforts = columns[: len(model.policies)]
    counts = columns[len(model.policies) :]
    prevalence = states[:, snapshot.carriers].sum(axis=(1, 2))
    infections = float(
        prevalence[0]
        + sum(count[1:].sum() * _gain(snapshot, name) for name, count in zip(flows, counts, strict=True))
    )
    peaks = _peaks(snapshot, prevalence, extra)
    moving = np.flatnonzero(np.abs(prevalence - prevalence[-1]) >= 1e-3 * prevalence.max())
    last = days if whole else min(days, max(10, int(1.1 * moving.max(initial=0))))

    shown = slice(0, last + 1)
    # One eigenvalue problem for each day: a large model gets fewer, and NaN between them.
    sampled = slice(0, last + 1, 1 + int(last * found.block.size**1.5 // 100_000))
    effective = np.full(last + 1, np.nan)
    effective[sampled] = reproduction_at(
        model, snapshot.values, states[sampled], times[sampled], [effort[sampled] for effort in efforts]
    )[0]
    start = min(int(np.ceil(snapshot.time)), last)
    linear = np.full(last + 1, np.nan)
    linear[start:] = _linear_run(
        snapshot, found, states[start, infected].ravel(), last - start, prevalence.max()
    )
    series = {
        "day": times[shown],
        "infected": prevalence[shown],
        "linearised": linear,
        "effective_R": effective,
    }

    over = prevalence[-1] <= _OVER * prevalence.max() and _cannot_return(snapshot, states[-1:], days)
    waves = len(peaks) > 2 and not over
    period = float(np.median(np.diff([peak.day for peak in peaks]))) if waves else None
    people = float(np.delete(states[0], infected, axis=0).sum() + prevalence[0])
    if not snapshot.susceptible:
        implied = implied_population(snapshot)
        people = 0.0 if implied is None else float(implied.sum())
    final_size = infections / people if over and people else None
    return Outbreak(days, infections, final_size, peaks, period, series, bool(over))


def _cannot_return(snapshot: VectorField, state: Floats, day: int) -> bool:
    """A trough between waves is no end: waning, births or a later change must not let the infection grow again."""
    later = replace(snapshot, time=float(day))
    cleared = state.copy()
    cleared[:, snapshot.infected] = 0.0
    if (snapshot.switch_days() > day).any() or (resting := settled(later, cleared)) is None:
        return False
    # The last day may fall in the low season.
    year = replace(snapshot, time=day + np.arange(0.0, 365 if later.varies_later else 1, 7))
    return bool((in_batches(year, resting, linearised)[1] < 0).all())


def _gain(snapshot: VectorField, flow: str) -> float:
    """How many are infected each time that a flow happens."""
    first = next(each for each in snapshot.infections if each.flow == flow)
    return sum(count for _, count in snapshot.infected_changes(first))


def _peaks(snapshot: VectorField, prevalence: Floats, extra: tuple[str, ...]) -> tuple[Peak, ...]:
    """Each rise of over 1% that is followed by such a fall, and is not lost beside the highest."""
    found = []
    low = prevalence[0]
    high = 0
    rising = False
    for day, value in enumerate(prevalence.tolist()):
        if not rising:
            low, high, rising = min(low, value), day, value > 1.01 * low
        elif value > prevalence[high]:
            high = day
        elif value < prevalence[high] / 1.01:
            found += [high] * bool(prevalence[high] > 1e-5 * prevalence.max())
            low = value
            rising = False
    days = np.array(found[:_MOST_PEAKS], dtype=float)
    if snapshot.model.discrete or not found:
        return tuple(Peak(day, float(prevalence[int(day)])) for day in days.tolist())
    around = days[:, None] + np.linspace(-1, 1, 201 if snapshot.model.groups < 1000 else 11)
    times, places = np.unique(np.append(around, 0.0), return_inverse=True)
    close = run_states(snapshot, times, extra)[0][:, snapshot.carriers].sum(axis=(1, 2))
    close = close[places[:-1]].reshape(around.shape)
    return tuple(
        Peak(round(float(day[row.argmax()]), 2), float(row.max()))
        for day, row in zip(around, close, strict=True)
    )


def _linear_run(snapshot: VectorField, found: Threshold, start: Floats, days: int, highest: float) -> Floats:
    """The sum of exp((F - V) t) x, or of its daily steps, until it is far from the true run."""
    change = sparse.csr_array(found.block.new - found.block.moves)
    step: Any
    if snapshot.model.discrete:
        step = change + sparse.eye_array(len(start))
    else:
        step = linalg.expm(change.tocsc()).toarray() if len(start) <= 300 else None
    counted = np.repeat(np.isin(snapshot.infected, snapshot.carriers), snapshot.model.groups)
    totals = np.full(days + 1, np.nan)
    for day in range(days + 1):
        totals[day] = start[counted].sum()
        if not (start.sum() > 1e-12 * highest and totals[day] < 100 * highest):
            break
        start = linalg.expm_multiply(change, start) if step is None else step @ start
    return totals
