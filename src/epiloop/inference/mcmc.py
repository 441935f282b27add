"""Draws from a fit's posterior by emcee, whose walkers run as one batch, and whether they have mixed."""

import math
from dataclasses import dataclass, replace

import emcee
import numpy as np
import xarray as xr
from scipy import special, stats

from epiloop import progress
from epiloop.inference.least_squares import LOG_DISPERSIONS, Optimum
from epiloop.inference.multistart import Deadline
from epiloop.inference.problem import Problem
from epiloop.inference.wald import Curvature
from epiloop.model.expressions.tree import Floats

MOST_RHAT = 1.02
LEAST_ESS = 400

_FIRST_STEPS = 600
_MOST_STEPS = 20_000
_KEPT = 1000
# An unbounded value stays within about a millionfold of its optimum, which makes its prior proper.
_FURTHEST = 14.0


@dataclass(frozen=True)
class Sample:
    """`draws` is over chain and draw; each walker is a chain."""

    draws: xr.Dataset
    rhat: dict[str, float]
    ess: dict[str, float]

    def unmixed(self) -> list[str]:
        return [
            name for name in self.rhat if not (self.rhat[name] <= MOST_RHAT and self.ess[name] >= LEAST_ESS)
        ]


def sample(problem: Problem, best: Optimum, shape: Curvature, seed: int, deadline: Deadline) -> Sample:
    """Runs until the later half of the chains has mixed."""
    free = len(best.point)
    dispersed = len(best.noise.dispersions) * (problem.loss == "negative-binomial")
    low = np.r_[np.maximum(problem.low, best.point - _FURTHEST), [LOG_DISPERSIONS[0]] * dispersed]
    high = np.r_[np.minimum(problem.high, best.point + _FURTHEST), [LOG_DISPERSIONS[1]] * dispersed]
    # With no prior, a bounded value is even over its range, and any other is even in its logarithm.
    even = np.isfinite(problem.high - problem.low) & ~problem.on_curve & [not f.prior for f in problem.free]

    def log_density(rows: Floats) -> Floats:
        found = np.full(len(rows), -math.inf)
        inside = ((low <= rows) & (rows <= high)).all(axis=1)
        if inside.any():
            points = rows[inside, :free]
            logs = rows[inside, free:]
            noise = replace(best.noise, dispersions=np.exp(logs)) if dispersed else best.noise
            # The root of a dispersion is exponential with mean 1.
            prior = np.log(np.cosh(points[:, even])).sum(axis=1) + (logs / 2 - np.exp(logs / 2)).sum(axis=1)
            found[inside] = prior - problem.cost(points, problem.predict(points), noise)
        return found

    random = np.random.default_rng(seed)
    width = free + dispersed
    walkers = 32 * math.ceil(3 * width / 32)
    near = shape.root / np.maximum(shape.errors, 1)[:, None]
    centre = np.r_[best.point, np.log(best.noise.dispersions[:dispersed])]
    offsets = np.c_[
        random.normal(size=(walkers, near.shape[1])) @ near.T, random.normal(0, 0.3, (walkers, dispersed))
    ]
    offsets[:, :free] += random.normal(size=(walkers, free)) * np.clip(shape.errors / 100, 1e-10, 0.01)
    start = np.clip(
        low + np.abs(high - np.abs(high - centre - offsets) - low), low, high
    )  # reflected at the ends

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(walkers, width, log_density, moves=moves, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(np.random.MT19937(seed)).get_state())
    names = [each.name for each in problem.free]
    names += [f"{each.name}.dispersion" for each in problem.data.series][:dispersed]
    chain = [start]
    wanted = _FIRST_STEPS
    with np.errstate(invalid="ignore"):
        for step in sampler.sample(state, iterations=_MOST_STEPS, store=False, skip_initial_state_check=True):
            chain.append(step.coords.copy())
            progress.report("sampling", len(chain), max(2 * wanted, _MOST_STEPS // 4))
            if (late := len(chain) >= 16 and deadline.passed()) or len(chain) > min(wanted, _MOST_STEPS):
                kept = np.array(chain[len(chain) // 2 :: math.ceil(len(chain) / 2 / _KEPT)]).swapaxes(0, 1)
                values = np.concatenate([problem.values(kept[..., :free]), np.exp(kept[..., free:])], axis=2)
                found = _judged(names, values)
                wanted = round(1.5 * wanted)
                if late or not found.unmixed():
                    break
    return found


def _judged(names: list[str], values: Floats) -> Sample:
    columns = dict(zip(names, np.moveaxis(values, 2, 0), strict=True))
    draws = xr.Dataset(
        {name: (("chain", "draw"), column) for name, column in columns.items()},
        {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])},
        {"format": 1},
    )
    return Sample(draws, {n: rhat(c) for n, c in columns.items()}, {n: ess(c) for n, c in columns.items()})


def _halves(chains: Floats) -> Floats:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _scores(halves: Floats) -> Floats:
    return np.asarray(
        special.ndtri((stats.rankdata(halves).reshape(halves.shape) - 3 / 8) / (halves.size + 1 / 4))
    )


def _variances(scores: Floats) -> tuple[float, float]:
    """Within the chains, and over all."""
    length = scores.shape[1]
    within = scores.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + scores.mean(axis=1).var(ddof=1)


def rhat(chains: Floats) -> float:
    """The rank-normalised split R-hat of Vehtari and others (2021): the worse of bulk and tails."""
    halves = _halves(chains)
    pairs = [_variances(_scores(each)) for each in (halves, np.abs(halves - np.median(halves)))]
    return max(math.sqrt(total / within) if within else math.inf for within, total in pairs)


def ess(chains: Floats) -> float:
    """The bulk effective sample size, by Geyer's monotone sequence."""
    scores = _scores(_halves(chains))
    length = scores.shape[1]
    (within, total) = _variances(scores)
    if not within:
        return 0.0
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.r_[1.0, 1 - (within - covariances[1:]) / total]
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / math.log10(scores.size)))
