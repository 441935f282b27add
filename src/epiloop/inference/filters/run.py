"""One pass of a filter through the reports, and where it starts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from epiloop import progress
from epiloop.analysis.effective_r import reproduction_at
from epiloop.differences import finite_differences
from epiloop.inference.extensions import TRANSMISSION
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.inference.filters.observation_noise import SURPRISE, Reports
from epiloop.interval import LEVEL
from epiloop.model.expressions.tree import Floats
from epiloop.model.groups import group_mask, split_selection

_MEMORY = 0.7
_ALARM = 3.0
_HASTE = 3.0
_OPENING_DAYS = 14
_OPENING_REPORTS = 3
# How far a start may be from the model's: the SD of the logarithm of each factor, as a multiple of the doubt.
_SEED_SD = 6.0
_LEVEL_SD = 2.0
# The variance of the logarithm of a large report about a run without noise.
_OPENING_VARIANCE = 0.04
_SEED_FACTORS = np.exp(np.arange(-12, 16, 0.35))
_LEVEL_FACTORS = np.exp(np.arange(-2.4, 2.41, 0.15))


@dataclass(frozen=True)
class Pass:
    """Paths are over (time, bound, column): the estimate and both ends, of each compartment for each group, each
    drifting parameter and the effective R. `innovations` has the expected value, its standard deviation and the
    score of each report of each series.
    """

    filtered: Floats
    smoothed: Floats | None
    innovations: list[Floats]
    log_likelihood: float
    notes: tuple[str, ...] = ()
    is_blind: bool = False


class Alarm:
    """Surprises that lean one way for some days mean a real change, so the walks then take longer steps."""

    def __init__(self, series: int) -> None:
        self._lean = [0.0] * series

    def hear(self, series: int, score: float) -> None:
        self._lean[series] += (1 - _MEMORY) * (min(max(score, -SURPRISE), SURPRISE) - self._lean[series])

    @property
    def haste(self) -> float:
        steady = math.sqrt((1 - _MEMORY) / (1 + _MEMORY))
        return _HASTE if max(map(abs, self._lean)) > _ALARM * steady else 1.0


def moments(
    reports: Sequence[Reports], times: Floats
) -> Iterator[tuple[float, list[tuple[int, int]], list[str]]]:
    """Each time, the series and positions of the reports that end then, and the counts that begin then."""
    ends = [dict(zip(each.series.ends.tolist(), range(len(each.factors)), strict=True)) for each in reports]
    starts = [set(each.series.starts.tolist()) for each in reports]
    for step, time in enumerate(times.tolist()):
        progress.report("tracking", step, len(times))
        due = [(at, known[time]) for at, known in enumerate(ends) if time in known]
        yield (
            time,
            due,
            [each.series.name for each, known in zip(reports, starts, strict=True) if time in known],
        )


def run_filter(
    kalman: KalmanFilter, reports: Sequence[Reports], times: Floats
) -> Iterator[tuple[list[Floats], float]]:
    """After each time, the innovations so far, as in `Pass`, and the log-likelihood."""
    innovations = [np.zeros((len(each.factors), 3)) for each in reports]
    alarm = Alarm(len(reports))
    likelihood = 0.0
    for time, due, beginning in moments(reports, times):
        kalman.predict(time, haste=alarm.haste)
        values = {}
        variances = {}
        for series, at in due:
            each = reports[series]
            factor = reports[series].factors[at]
            name = each.series.name
            reported = each.series.values[at]
            mean, doubt = kalman.expected(name)
            mean = factor * mean
            doubt = factor**2 * doubt
            total = doubt + each.variance(mean, doubt)
            score = (reported - mean) / math.sqrt(total)
            innovations[series][at] = mean, math.sqrt(total), score
            # Huber's rule: an outlier pulls as hard as a report at the limit, and no harder.
            kept = min(abs(score), SURPRISE)
            likelihood -= kept * (abs(score) - kept / 2) + math.log(2 * math.pi * total) / 2
            alarm.hear(series, score)
            values[name] = reported / factor
            variances[name] = (total * max(abs(score) / SURPRISE, 1) - doubt) / factor**2
        kalman.update(values, variances)
        kalman.count_from_now(beginning)
        yield innovations, likelihood


def kalman_paths(kalman: KalmanFilter, times: Floats, smoothed: bool) -> Floats:
    means, covariances = kalman.history(smoothed)
    size = kalman.size
    hidden = kalman.hidden
    model = kalman.model
    sums = compartment_sums(kalman)
    centres = np.hstack([means[:, :size] @ sums.T, means[:, size:hidden]])
    variances = np.hstack(
        [
            np.sum((sums @ covariances[:, :size, :size]) * sums, axis=2),
            np.diagonal(covariances, axis1=1, axis2=2)[:, size:hidden],
        ]
    )
    sides = np.array([0, -1, 1])[:, None] * ndtri((1 + LEVEL) / 2)
    paths = centres[:, None] + sides * np.sqrt(np.maximum(variances, 0))[:, None]
    if not model.signed:
        is_closed = all(flow.source and flow.target for flow in model.flows.values())
        everyone = means[:, :size].sum(axis=1)[:, None, None] if is_closed else np.inf
        paths[..., : len(sums)] = np.clip(paths[..., : len(sums)], 0, everyone)
    for at, each in enumerate(kalman.drifts, len(sums)):
        paths[..., at] = each.value(paths[..., at])

    # The logarithm of R, along each column of the covariance's root.
    numbers = np.full((len(times), 3, 1), np.nan)
    chosen = np.arange(len(times))[:: -math.ceil(len(times) * hidden * model.groups**2 / 300_000)]
    weights, directions = np.linalg.eigh(covariances[chosen, :hidden, :hidden])
    roots = (directions * np.sqrt(np.maximum(weights, 0))[:, None]).swapaxes(1, 2)

    def reproduction(whitened: Floats) -> Floats:
        rows = means[chosen, None, :hidden] + whitened @ roots
        found = effective_r(kalman, rows.reshape(-1, hidden), np.repeat(times[chosen], hidden + 1))
        return found.reshape(len(chosen), -1, 1)

    centre, gradient = finite_differences(reproduction, np.zeros((len(chosen), hidden)), 1e-3)
    with np.errstate(all="ignore"):
        errors = np.linalg.norm(gradient[:, 0] / centre, axis=1)
        numbers[chosen] = centre[:, :, None] * np.exp(sides * np.nan_to_num(errors)[:, None, None])
    return np.concatenate([paths, numbers], axis=2)


def compartment_sums(kalman: KalmanFilter) -> Floats:
    """The matrix that adds each compartment's stages."""
    owners = [name for name, _ in kalman.propagator.system.states]
    belongs = np.equal.outer(kalman.model.compartments, owners)
    return np.kron(belongs, np.eye(kalman.model.groups)).astype(float)


def effective_r(kalman: KalmanFilter, rows: Floats, times: Floats | float) -> Floats:
    """For rows of states and of the walks' positions. NaN in a model without infection."""
    model = kalman.model
    size = kalman.size
    if not model.infected:
        return np.full(len(rows), np.nan)
    values = kalman.values | {
        each.name: each.value(rows[:, at]) for at, each in enumerate(kalman.drifts, size)
    }
    states = np.maximum(rows[:, :size], 0).reshape(len(rows), -1, model.groups)
    return reproduction_at(model, values, states, times)[0]


def meet_the_data(kalman: KalmanFilter, reports: Sequence[Reports], doubt: float) -> list[str]:
    """Move a start that the first reports rule out, since a filter corrects only small errors. Returns notes.

    The start goes to the mode of a prior several times wider than `doubt`, so it stays put as that goes to 0.
    """
    model = kalman.model
    states = kalman.states
    notes = []
    if model.signed or not doubt:
        return []
    owners = np.array([name for name, _ in kalman.propagator.system.states])
    infected = np.isin(owners, model.infected)
    pinned = np.zeros(len(owners), bool)
    people = states.sum(axis=0)
    for each in (each.series for each in reports):
        whole, selection = split_selection(each.name)
        if whole in model.compartments[1:] and each.ends[0] == 0:
            cells = np.outer(
                owners == whole, group_mask(model, selection) if selection else np.ones(model.groups)
            )
            present = float(np.sum(cells * states))
            pinned = pinned | (owners == whole)
            first = each.values[0]
            # Of the report and the prior, the more precise one wins.
            is_precise = (
                first > 0 and _OPENING_VARIANCE + kalman.in_people / (first + 1) < (_SEED_SD * doubt) ** 2
            )
            if is_precise and abs(first - present) > doubt * present:
                shares = cells * (states if present else people)
                states = np.where(cells > 0, shares / shares.sum() * each.values[0], states)
                notes.append(f"{each.name} starts from its first report, {each.values[0]:,.6g}.")
    positions = kalman.mean[kalman.size : kalman.hidden].copy()
    seeds = np.outer(infected & ~pinned, states[infected].sum(axis=0) / max(np.sum(infected & ~pinned), 1))
    seeds = states * (infected & ~pinned)[:, None] if states[infected & ~pinned].any() else seeds
    walk = next((at for at, each in enumerate(kalman.drifts) if each.name == TRANSMISSION), None)
    factors = (
        np.r_[1, _SEED_FACTORS[_SEED_FACTORS * seeds.sum() < people.sum() / 4]] if seeds.any() else np.ones(1)
    )
    grid = np.array(np.meshgrid(factors, [1] if walk is None else np.r_[1, _LEVEL_FACTORS])).reshape(2, -1)
    rows = np.where(seeds > 0, seeds * grid[0, :, None, None], states)
    rows[0] = states
    if model.population is not None:
        rows[:, 0] = np.maximum(people - rows[:, 1:].sum(axis=1), 0)
    costs = _opening_costs(kalman, reports, rows, {} if walk is None else {TRANSMISSION: grid[1]})
    with np.errstate(over="ignore"):
        penalties = np.square(np.log(grid) / [[_SEED_SD * doubt], [_LEVEL_SD * doubt]]).sum(axis=0)
    best = int(np.argmin(costs + penalties))
    seed, level = grid[:, best]
    if costs[0] - costs[best] < 20 or max(abs(math.log(seed)), abs(math.log(level))) < doubt:
        best = 0
    else:
        moved = [f"{rows[best, infected].sum():,.4g} infected"] * bool(seeds.any())
        moved += [f"{level:.2g} times its transmission"] * (walk is not None)
        notes.append(
            f"The model's own start is far from the first reports, so it starts from {' and '.join(moved)}."
        )
        positions += math.log(level) * (np.arange(len(positions)) == walk)
    if notes:
        # The stages of an infection that is already under way are all in doubt.
        typical = rows[best, infected].sum(axis=0) / max(infected.sum(), 1)
        sizes = np.maximum(rows[best], np.outer(infected & ~pinned, typical))
        kalman.restart(rows[best].ravel(), kalman.start_root(sizes.ravel(), doubt), positions=positions)
    return notes


def _opening_costs(
    kalman: KalmanFilter, reports: Sequence[Reports], rows: Floats, values: Mapping[str, Floats]
) -> Floats:
    """How far the runs from each row of states are from the first reports, on the scale of logarithms."""
    first = min(each.series.ends[0] for each in reports)
    last = max(first + _OPENING_DAYS, min(each.series.ends[:_OPENING_REPORTS][-1] for each in reports))
    early = [each.series.subset(each.series.ends <= last) for each in reports]
    times = np.unique(np.concatenate([[0], *(part for each in early for part in (each.starts, each.ends))]))
    paths = kalman.propagator.paths(rows.reshape(len(rows), -1), {**kalman.values, **values}, times)
    costs = np.zeros(len(rows))
    for each in (each for each in early if len(each.values)):
        one = 1.0 if kalman.in_people else 1e-6 * np.abs(each.values).max() or 1e-12
        seen = np.maximum(each.values, 0) + one
        predicted = np.maximum(each.predicted(paths[each.name], times), 0) + one
        costs += np.log(predicted / seen) ** 2 @ (1 / (_OPENING_VARIANCE + one / seen))
    return np.where(np.isnan(costs), math.inf, costs)
