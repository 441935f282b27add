"""The linear loop from which the roots and the margins are read, and those margins."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epiloop.analysis.closed_loop.boundaries.searched_loop import SearchedLoop
from epiloop.analysis.closed_loop.delay_jacobian import MORE_POINTS, agreeing
from epiloop.analysis.closed_loop.equilibrium import ClosedLoopField, LoopEquilibrium
from epiloop.analysis.closed_loop.linear_loop import MOST_LOCI, ROUNDING, LinearLoop
from epiloop.analysis.closed_loop.reduction import reduced_plant
from epiloop.analysis.closed_loop.result import ClosedLoop
from epiloop.analysis.closed_loop.state_space import Complexes
from epiloop.errors import ComputationError

# In days. No epidemic oscillates within twice this, so a common period that is no longer hides no frequency.
_SHORT_PERIOD = 7.5
# A large model's root is given if its residual is below this share of its size.
_GOOD_RESIDUAL = 1e-3


class LinearisedLoop(NamedTuple):
    """`roots` are those of `whole` that belong to the model. `small` has the same margins, and is None without any."""

    whole: LinearLoop
    roots: Complexes
    small: LinearLoop | None


def period_of(frequency: float | None) -> float | None:
    return float(math.tau / frequency) if frequency else None


def linearised_loop(
    field: ClosedLoopField, point: LoopEquilibrium, notes: list[str], margins: bool = True
) -> LinearisedLoop:
    """With the model's own delays resolved up to the highest frequency on which the margins rest."""

    def resolving(frequency: float) -> tuple[LinearLoop, LinearLoop | None]:
        whole = field.refined_loop(point, field.feedbacks, frequency)
        if not (margins and _has_gain(whole)):
            return whole, None
        plant = reduced_plant(whole.plant)
        return whole, _unaliased(whole if plant is whole.plant else replace(whole, plant=plant))

    frequency = 0.0
    whole, small = resolving(frequency)
    if whole.feedbacks and whole.is_sampled and whole.schedule.is_averaged:
        notes.append(
            "The reviews and reports do not repeat together, so the roots and margins are averaged over their phases."
        )
    elif small and small.averaged:
        notes.append(
            "The reviews and reports rarely meet, so the frequency response is averaged over their phases."
        )
    if math.isinf(whole.resolved):
        return LinearisedLoop(whole, _true_frequencies(_converged(whole, notes), whole, small), small)
    if small and small.highest_frequency > whole.resolved:
        frequency = 1.2 * small.highest_frequency
        whole, small = resolving(frequency)
    if small and small.highest_frequency > whole.resolved:
        notes.append(
            "The loop is so much faster than the model's longest delay that its margins are approximate."
        )
    other = field.linear_loop(point, field.feedbacks, frequency, MORE_POINTS // 2)
    is_root = agreeing(whole.roots, other.roots, whole.resolved)
    is_root[: 1 + (whole.roots[:1].imag > 0).sum()] = True  # the verdict rests on these
    return LinearisedLoop(whole, _true_frequencies(whole.roots[is_root], whole, small), small)


def _converged(loop: LinearLoop, notes: list[str]) -> Complexes:
    """The roots, less those of a projection from the first on that is not surely the whole model's."""
    if not loop.residuals:
        return loop.roots
    shares = np.array(loop.residuals) / (np.abs(loop.roots[: len(loop.residuals)]) + ROUNDING)
    if shares[0] > _GOOD_RESIDUAL:
        notes.append(
            f"Many roots lie close together, so the rightmost is known only to about {shares[0]:.1%}."
        )
    count = max(int(np.append(shares > _GOOD_RESIDUAL, True).argmax()), 1)
    return loop.roots[: count + (loop.roots[count - 1].imag > 0)]


def _true_frequencies(roots: Complexes, whole: LinearLoop, small: LinearLoop | None) -> Complexes:
    """A multiplier gives its frequency only up to whole turns in a period. The roots of `small` say how many."""
    if not (small and small.is_sampled and (small.averaged or isinstance(small, SearchedLoop))):
        return roots
    if not len(small.roots):
        return roots
    turn = math.tau / whole.open_loop.step
    aliases = roots[:, None] + 1j * turn * np.round((small.roots.imag - roots.imag[:, None]) / turn)
    found = aliases[np.arange(len(roots)), np.abs(aliases - small.roots).argmin(axis=1)]
    return np.asarray(found[np.lexsort((-found.imag, -found.real))])


def _has_gain(loop: LinearLoop) -> bool:
    """With no one infected, a cut in contacts changes nothing."""
    return bool(np.abs(loop.plant.B).max(initial=0.0) >= 1e-50)


def _unaliased(loop: LinearLoop) -> LinearLoop:
    """Another loop for the margins, if this one has too many loci, or a period that aliases the oscillation."""
    if not loop.is_sampled:
        return loop if len(loop.feedbacks) <= MOST_LOCI else SearchedLoop.of(loop)
    period, timings, decisions, is_averaged = loop.schedule
    is_large = len(decisions) > MOST_LOCI
    if not is_large and (period <= _SHORT_PERIOD or len(decisions) == len(timings)):
        return loop
    if not is_averaged and period > max(_SHORT_PERIOD, *(1.001 * each.interval for each in timings)):
        averaged = replace(loop, averaged=True)
        if len(averaged.schedule.decisions) <= MOST_LOCI:
            return averaged if is_large or averaged.highest_frequency > math.pi / period else loop
    return SearchedLoop.of(loop)


def with_margins(
    found: ClosedLoop, whole: LinearLoop, small: LinearLoop | None, notes: list[str]
) -> ClosedLoop:
    if small is None:
        delay = math.inf if found.stable else 0.0
        return replace(found, critical_delay=delay, gain_margin=math.inf, phase_margin=math.inf)
    is_aliased = small.averaged and len(whole.open_loop.D) <= MOST_LOCI
    exact = replace(small, averaged=False) if is_aliased else small
    found = replace(found, gain_margin=exact.gain_margin, phase_margin=small.phase_margin, _loop=small)
    # The smaller plant lacks the modes that no effort moves, and one of those may be unstable.
    if small.plant is not whole.plant and not found.stable and whole.with_delay(0.0).growth_rate >= -ROUNDING:
        return replace(found, critical_delay=0.0)
    try:
        delay, frequency = small.critical_delay(exact)
    except ComputationError as error:
        notes.append(f"The critical delay was not found: at a longer delay, {error.message}.")
        return found
    return replace(found, critical_delay=delay, critical_period=period_of(frequency))
