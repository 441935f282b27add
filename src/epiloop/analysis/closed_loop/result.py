"""What `analyze` finds of a model with its policies acting, and that in a sentence."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from epiloop.analysis.closed_loop.limit_cycle import LimitCycle
from epiloop.analysis.closed_loop.linear_loop import LinearLoop
from epiloop.analysis.equilibria import ComplexPairs
from epiloop.model.time_units import days_in_words


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The model under its policies. What does not apply is None, and a margin with no limit is infinite.

    Attributes
    ----------
    state : mapping or None
        The closed-loop equilibrium: the people in each compartment.
    stable : bool or None
        Whether it is locally asymptotically stable. False too if a switching rule never comes to rest.
    eigenvalues : tuple of (float, float)
        The real and imaginary parts of the rightmost characteristic roots, a day.
    critical_delay : float or None
        The delay of the sensors, in days, at which stability is lost. 0 if the loop is unstable with none,
        or is a sliding mode.
    gain_margin : float or None
        The factor on the gain of the rules, nearest to 1, that puts the loop on the edge of stability.
    phase_margin : float or None
        The phase lag of least size that does so, in degrees.
    period : float or None
        The period in days of the rightmost roots' oscillation or, with no equilibrium, that of the limit cycle.
    critical_period : float or None
        The period of the oscillation that begins at the critical delay.
    stable_ascertainment : tuple of (float, float), or None
        The ranges of the sensors' `seen`, from 0.01 to 1, in which the equilibrium is stable.
    infected : float or None
        The number infected at the equilibrium.
    effort, report : mapping
        Each policy's effort or level there, and what its sensor reports. For MPC or a rule in Python, the effort is
        the value of each driven parameter.
    limit_cycle : LimitCycle or None
        The oscillation that the model's own run ends on.
    why_not_analysed : str or None
        Why the loop's stability is not known.
    notes : tuple of str
        What the figures leave out.
    sliding : bool
        Whether the equilibrium is a sliding mode, in which a relay chatters about its threshold.
    """

    state: Mapping[str, ArrayLike] | None = None
    stable: bool | None = None
    eigenvalues: ComplexPairs = ()
    critical_delay: float | None = None
    gain_margin: float | None = None
    phase_margin: float | None = None
    period: float | None = None
    critical_period: float | None = None
    stable_ascertainment: tuple[tuple[float, float], ...] | None = None
    infected: float | None = None
    effort: Mapping[str, float] = field(default_factory=dict)
    report: Mapping[str, float] = field(default_factory=dict)
    limit_cycle: LimitCycle | None = None
    why_not_analysed: str | None = None
    notes: tuple[str, ...] = ()
    sliding: bool = False
    _loop: LinearLoop | None = field(default=None, repr=False)


def _people(count: float) -> str:
    return f"{count:,.0f}" if count >= 1000 else f"{np.maximum(count, 0):.4g}"


def _swings(cycle: LimitCycle) -> str:
    every = f"{'every' if cycle.regular else 'about every'} {days_in_words(f'{cycle.period:.4g}')}"
    return f"swing from {_people(cycle.low)} to {_people(cycle.high)}, {every}"


def _level(found: ClosedLoop, state: Mapping[str, ArrayLike], infected: Sequence[str]) -> str:
    parts = [f"{name} = {_people(float(np.sum(state[name])))}" for name in infected]
    return " and ".join(parts) if len(parts) < 3 else f"{_people(found.infected or 0.0)} infected"


def _equilibrium(found: ClosedLoop, state: Mapping[str, ArrayLike], infected: Sequence[str]) -> str:
    if not found.infected:
        stability = "stable" if found.stable else "unstable"
        return f"the closed-loop equilibrium nearest the run's end has no infection, and is {stability}"
    subject = f"the closed-loop equilibrium, with {_level(found, state, infected)},"
    if found.sliding:
        stability = "stable, but any reporting delay makes it oscillate" if found.stable else "unstable"
        return f"{subject} is a sliding mode, in which the relay chatters; it is {stability}"
    delay = found.critical_delay
    limit = f"a reporting delay of {days_in_words(f'{delay:.4g}')}" if delay and math.isfinite(delay) else ""
    if found.stable:
        return f"{subject} is stable" + f", up to {limit}" * bool(limit)
    if limit:
        return f"{subject} is unstable: it loses stability at {limit}"
    return f"{subject} is unstable" + ", even with no reporting delay" * (delay == 0)


def outcome(found: ClosedLoop, infected: Sequence[str], day: float | None) -> str:
    """The long run under the policy. `day` is that whose rates were used, if they change later."""
    cycle = found.limit_cycle
    if found.stable is None or found.state is None:
        if cycle:
            return f"Under the policy the run ends on a limit cycle: the infected {_swings(cycle)}."
        if found.state is not None and found.infected and day is None:
            level = _level(found, found.state, infected)
            return f"The closed-loop equilibrium has {level}. Its stability is not known: {found.why_not_analysed}."
        return f"The long run under the policy is not determined: {found.why_not_analysed}."
    finding = _equilibrium(found, found.state, infected)
    swings = f"the model's own run the infected {_swings(cycle)}." if cycle else ""
    if day is not None:
        return f"At the rates of day {day:g}, {finding}. But rates change" + (
            f", and in {swings}" if cycle else " later."
        )
    return f"T{finding[1:]}." + f" {'Yet in' if found.stable else 'In'} {swings}" * bool(cycle)
