"""Margins from the characteristic roots alone, for a loop whose loci are too many, or alias its oscillation.

A locus passes through -1 / k exactly where the loop with its gain multiplied by k has a root on the imaginary axis. So
real k give the gain margin, and k = exp(-jφ) the phase margin. The search steps out from k = 1 until the number of
unstable roots changes, and refines that by Brent's method.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache, cached_property

import numpy as np

from epiloop.analysis.closed_loop.linear_loop import MOST_LOCI, Crossing, LinearLoop
from epiloop.analysis.closed_loop.state_space import Complexes
from epiloop.errors import ComputationError

_LOG_GAINS = (0.2, 0.45, 0.7, 1.0, 1.4, 2.0, 3.0, 4.5, 7.0, 10.0, 14.0)
_PHASES = tuple(map(math.radians, (15, 30, 45, 60, 80, 100, 120, 150, 180)))
# Only so many of the rightmost roots are given their true frequency.
_MOST_MODES = 12


class SearchedLoop(LinearLoop):
    """It knows only the crossings that give the margins."""

    turns_with_delay = False

    @classmethod
    def of(cls, loop: LinearLoop) -> "SearchedLoop":
        return cls(**{each.name: getattr(loop, each.name) for each in fields(loop)})

    @cached_property
    def roots(self) -> Complexes:
        """The rightmost, with their true frequencies."""
        return self._modes(1.0) if self.is_sampled else self._solved[1]

    def _modes(self, gain: complex) -> Complexes:
        """A multiplier gives its frequency up to whole turns in a period. The most frequent decisions say how many.

        They are exp(s t) times a periodic function, whose largest Fourier coefficient is taken as its mean.
        """
        system = self.open_loop
        loops = np.array([loop for _, loop in self.schedule.decisions] if self.is_sampled else [0])
        own = np.flatnonzero(loops == np.bincount(loops).argmax())
        if len(own) == 1:
            return system.exponents(system.closed(gain))
        multipliers, vectors = np.linalg.eig(system.closed(gain))
        largest = np.argsort(-np.abs(multipliers))[: min(_MOST_MODES, (np.abs(multipliers) > 1e-12).sum())]
        roots = np.log(multipliers[largest].astype(complex)) / system.step
        efforts = (system.feedback(gain) @ vectors[:, largest])[own]
        times = np.array([time for time, _ in self.schedule.decisions])[own]
        harmonics = np.abs(np.fft.fft(efforts * np.exp(-np.outer(times, roots)), axis=0))
        turns = np.fft.fftfreq(len(own), system.step / len(own))[harmonics.argmax(axis=0)]
        # A mode that no rule sees has no decisions to tell by.
        frequencies = roots.imag + math.tau * turns * (np.abs(efforts).max(axis=0) > 1e-12)
        frequencies = np.where(multipliers[largest].imag == 0, np.abs(frequencies), frequencies)
        return np.asarray((roots.real + 1j * frequencies)[np.lexsort((-frequencies, -roots.real))])

    def _nearest(self, gain: Callable[[float], complex], steps: Sequence[Sequence[float]]) -> list[Crossing]:
        """The crossing nearest to 0 on the path `gain`. Each of `steps` goes further, in the same directions."""
        from scipy import optimize  # slow to import

        system = self.open_loop
        unstable = int((self._solved[1].real > 0).sum())

        @cache
        def excess(at: float) -> float:
            """Negative while as many roots are unstable as at the stated gain."""
            try:
                rates = np.r_[np.inf, system.exponents(system.closed(gain(at))).real, [-1.0] * (unstable + 1)]
            except (ComputationError, np.linalg.LinAlgError):  # the growth in one period overflows
                return 1.0
            return float(max(rates[unstable + 1], -rates[unstable]))

        inner: Sequence[float] = [0.0] * len(steps[0])
        for outer in steps:
            ends = [pair for pair in zip(inner, outer, strict=True) if excess(pair[0]) < 0 < excess(pair[1])]
            if ends:
                found = gain(min((optimize.brentq(excess, *pair, xtol=1e-8) for pair in ends), key=abs))
                roots = self._modes(found)
                frequency = float(roots[np.abs(roots.real).argmin()].imag)
                # A lag at a negative frequency is a lead at the positive one.
                return [Crossing(abs(frequency), -1 / (found if frequency >= 0 else found.conjugate()))]
            inner = outer
        return []

    @cached_property
    def gain_crossovers(self) -> list[Crossing]:
        return self._nearest(lambda phase: np.exp(-1j * phase), [(each,) for each in _PHASES])

    @cached_property
    def phase_crossovers(self) -> list[Crossing]:
        if len(self.open_loop.D) <= MOST_LOCI:  # aliasing does not move these
            return super().phase_crossovers
        return self._nearest(math.exp, [(each, -each) for each in _LOG_GAINS])
