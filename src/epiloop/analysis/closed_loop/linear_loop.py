"""The linearised loop: its characteristic roots, its stability margins and its critical delay.

The loop is broken at the efforts. With one rule, L(jω) is then the usual loop transfer function under negative
feedback. With several it is a matrix, whose eigenvalues, the characteristic loci, take its place in the
generalised Nyquist criterion. The margins are then those for one change of gain or phase in all the loops
at once.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from epiloop.analysis.closed_loop.continuous import continuous_loop, memory
from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.analysis.closed_loop.sampled import check_memory, sampled_loop
from epiloop.analysis.closed_loop.schedule import DecisionSchedule, decision_schedule, is_sampled
from epiloop.analysis.closed_loop.sliding import sliding_plant
from epiloop.analysis.closed_loop.state_space import Complexes, StateSpace
from epiloop.engines.feedback.local_law import LinearController
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.base import LinearLaw

# A growth rate, a day, that is not told from zero.
ROUNDING = 1e-11
# Each frequency takes an eigenvalue problem of this order.
MOST_LOCI = 64

# With this many collocation points, exp(s t) is resolved while |s| times the sensor's memory is no more.
_DEGREES = (20, 60)
# With very many sensors, this one is tried first.
_LEAST_DEGREE = 8
_POINTS_A_DECADE = 40
# Smaller loci are rounding, or leave a gain margin of no interest.
_LEAST_LOCUS = 1e-8
# Of many crossings, only so many of the nearest are refined.
_MOST_CROSSINGS = 12
# Beyond so many sampling periods of further delay, its fraction of a period no longer matters.
_MANY_PERIODS = 200
_TRIAL_DELAYS = (0.5, 0.9, 0.99, 1.01, 1.1, 1.3, 1.6, 2.0, 3.0, 4.0)
# Bands of parametric resonance are looked for at these shares of the first critical delay found.
_RESONANT_DELAYS = 1 - np.geomspace(0.4, 0.004, 20)


class Crossing(NamedTuple):
    """A point of a locus. `frequency` is in radians a day."""

    frequency: float
    value: complex

    @property
    def phase_margin(self) -> float:
        """In radians, from -π to π."""
        return float(np.angle(-self.value))


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """The plant, from efforts to watched values, with a sensor and a linearised rule for each.

    A plant with delays of its own is accurate up to the frequency `resolved`. `averaged` asks for that schedule.
    A planner or a rule in Python is among the `controllers`, by the first of the loops that it reads and sets.
    On a large model's projection, only the first roots are the model's, and `residuals` says how nearly.
    """

    plant: StateSpace
    feedbacks: tuple[Feedback, ...]
    laws: tuple[LinearLaw, ...]
    resolved: float = math.inf
    averaged: bool = False
    controllers: Mapping[int, LinearController] = field(default_factory=dict)
    residuals: tuple[float, ...] | None = None

    # Whether every gain crossover is known, so that a delay's effect follows from their phases.
    turns_with_delay: ClassVar[bool] = True

    def with_delay(self, delay: float) -> "LinearLoop":
        """With one delay in all sensors."""
        return replace(self, feedbacks=tuple(replace(each, delay=delay) for each in self.feedbacks))

    @property
    def is_sampled(self) -> bool:
        return bool(self.plant.step) or any(map(is_sampled, self.feedbacks))

    @cached_property
    def schedule(self) -> DecisionSchedule:
        return decision_schedule(self.feedbacks, bool(self.plant.step), self.averaged)

    @cached_property
    def _solved(self) -> tuple[StateSpace, Complexes, float]:
        """The open loop, the roots of the closed one, and the highest frequency at which the two are accurate."""
        if not self.feedbacks:
            return self.plant, self.plant.exponents(self.plant.A), math.inf
        if any(each.slides for each in self.feedbacks):
            return self._on_the_threshold()
        if self.is_sampled:
            system = sampled_loop(self.plant, self.feedbacks, self.laws, self.schedule, self.controllers)
            return system, system.exponents(system.closed()), math.pi / system.step
        span = max(map(memory, self.feedbacks))
        for degree in (_LEAST_DEGREE,) * (len(self.feedbacks) > MOST_LOCI) + _DEGREES:
            check_memory(degree * sum(memory(each) > 0 for each in self.feedbacks))
            system = continuous_loop(self.plant, self.feedbacks, self.laws, degree)
            roots = system.exponents(system.closed())
            if np.abs(roots[:1]).sum() * span < degree / 2:
                break
        highest = degree / span if span else math.inf
        is_resolved = np.abs(roots) <= max(highest, np.abs(roots[:1]).sum())
        return system, roots[is_resolved], highest

    def _on_the_threshold(self) -> tuple[StateSpace, Complexes, float]:
        """The other rules' loop, while each relay that slides holds its report still."""
        plant, fast = sliding_plant(self.plant, self.feedbacks, self.laws)
        others = [at for at, each in enumerate(self.feedbacks) if not each.slides]
        rest = LinearLoop(
            plant,
            tuple(self.feedbacks[at] for at in others),
            tuple(self.laws[at] for at in others),
            controllers={others.index(at): each for at, each in self.controllers.items()},
        )
        system, slow, highest = rest._solved
        roots = np.r_[slow, fast]
        return system, roots[np.lexsort((-roots.imag, -roots.real))], highest

    @property
    def open_loop(self) -> StateSpace:
        return self._solved[0]

    @property
    def roots(self) -> Complexes:
        """The characteristic roots, a day, the rightmost first."""
        return self._solved[1]

    @property
    def growth_rate(self) -> float:
        return float(self._solved[1].real.max(initial=-math.inf))

    def growth_rate_at(self, gain: float) -> float:
        """With every rule's gain multiplied by `gain`."""
        return float(self.open_loop.exponents(self.open_loop.closed(gain)).real.max(initial=-math.inf))

    def _eigenvalues(self, frequencies: Floats) -> Complexes:
        response = np.nan_to_num(-self.open_loop.response(frequencies), nan=1e30, posinf=1e30, neginf=-1e30)
        return response[:, 0] if response.shape[1] == 1 else np.linalg.eigvals(response).astype(complex)

    @cached_property
    def loci(self) -> tuple[Floats, Complexes]:
        """Frequencies, and the characteristic loci over (frequency, locus)."""
        from scipy import optimize  # slow to import

        poles = self.plant.exponents(self.plant.A)
        scales = np.abs(np.r_[poles, self.roots[:4]])
        scales = scales[scales > ROUNDING] if (scales > ROUNDING).any() else np.ones(1)
        high = min(self._solved[2], 1e4 * scales.max())
        low = 1e-3 * min(scales.min(), high)
        grid = np.geomspace(low, high, math.ceil(_POINTS_A_DECADE * math.log10(high / low)))
        # A delay turns the phase at a steady rate, and a lightly damped pole within a narrow band.
        resonances = poles.imag[:, None] + poles.real[:, None] * np.linspace(-3, 3, 13)
        extra = np.r_[np.linspace(0, high, 200), resonances[poles.imag > -3 * poles.real].ravel()]
        frequencies = np.union1d(grid, extra[(low < extra) & (extra < high)])
        loci = self._eigenvalues(frequencies)
        for at in range(1, len(loci) if loci.shape[1] > 1 else 0):
            distances = np.abs(loci[at - 1, :, None] - loci[at])
            loci[at] = loci[at, optimize.linear_sum_assignment(distances)[1]]
        return frequencies, loci

    def _crossings(
        self, function: Callable[[Complexes], Floats], distance: Callable[[Complexes], Floats]
    ) -> Iterator[Crossing]:
        """The points of the loci at which `function` is zero, for the least of `distance` that are finite."""
        frequencies, loci = self.loci
        signs = function(loci) > 0
        rows, columns = np.nonzero(signs[1:] != signs[:-1])
        distances = distance(loci[rows, columns] + loci[rows + 1, columns])
        for at in np.argsort(distances)[: min(_MOST_CROSSINGS, np.isfinite(distances).sum())]:
            ends = slice(rows[at], rows[at] + 2)
            band = frequencies[ends]
            values = loci[ends, columns[at]]
            for _ in range(3):  # each pass narrows the band sixteenfold
                finer = np.linspace(band[0], band[1], 17)
                found = self._eigenvalues(finer)
                nearest = np.abs(found - np.interp(finer, band, values)[:, None]).argmin(axis=1)
                locus = found[np.arange(len(finer)), nearest]
                first = int(np.diff(function(locus) > 0).argmax())
                band = finer[first : first + 2]
                values = locus[first : first + 2]
            before, after = function(values)
            share = np.clip(before / (before - after or 1.0), 0, 1)
            yield Crossing(band[0] + share * (band[1] - band[0]), values[0] + share * (values[1] - values[0]))

    @cached_property
    def gain_crossovers(self) -> list[Crossing]:
        """Where |L| = 1."""
        return list(self._crossings(lambda loci: np.abs(loci) - 1, lambda loci: np.abs(np.angle(-loci))))

    @cached_property
    def phase_crossovers(self) -> list[Crossing]:
        """Where L is real and negative. That may be at the lowest frequency, or at the Nyquist frequency."""

        def distance(twice: Complexes) -> Floats:
            sizes = np.maximum(-twice.real / 2, _LEAST_LOCUS)
            return np.where(sizes > _LEAST_LOCUS, np.abs(np.log(sizes)), np.inf)

        found = list(self._crossings(np.imag, distance))
        ends = [0.0] * (not any(law.integral for law in self.laws)) + [self._solved[2]] * self.is_sampled
        for frequency in ends:
            found += [Crossing(frequency, value) for value in self._eigenvalues(np.array([frequency]))[0]]
        return [
            each
            for each in found
            if _LEAST_LOCUS < -each.value.real < 1 / _LEAST_LOCUS and abs(each.phase_margin) < 1e-3
        ]

    @property
    def gain_margin(self) -> float:
        """Of the factors on the gain that put a root on the imaginary axis, the nearest to 1."""
        factors = (1 / abs(each.value) for each in self.phase_crossovers)
        return float(min(factors, key=lambda factor: abs(math.log(factor)), default=math.inf))

    @property
    def phase_margin(self) -> float:
        """The phase lag of least size that does so, in degrees."""
        return math.degrees(
            min((each.phase_margin for each in self.gain_crossovers), key=abs, default=math.inf)
        )

    @property
    def highest_frequency(self) -> float:
        """Of those on which the leading root and the margins rest."""
        crossings = self.gain_crossovers + [
            each for each in self.phase_crossovers if math.isclose(1 / abs(each.value), self.gain_margin)
        ]
        return float(max([0.0, *np.abs(self.roots[:1].imag), *(each.frequency for each in crossings)]))

    def critical_delay(self, exact: "LinearLoop | None" = None) -> tuple[float, float | None]:
        """The delay of all sensors at which stability is lost, and the frequency of the oscillation there.

        The search starts from the stated delay if the loop is stable with it, and else from none. If this loop is
        averaged, the roots of the `exact` one decide.
        """
        exact = exact or self
        delays = {each.delay for each in self.feedbacks}
        is_stated = len(delays) == 1 and max(self.growth_rate, exact.growth_rate) < -ROUNDING
        loop = self if is_stated else self.with_delay(0.0)
        start = loop.feedbacks[0].delay
        if loop.growth_rate >= -ROUNDING or (exact is not self and exact.with_delay(start).growth_rate >= 0):
            return 0.0, None
        if not loop.gain_crossovers:
            return math.inf, None
        # A further delay τ turns each locus by ω τ, and leaves its size.
        further, frequency = min(
            (each.phase_margin % math.tau / each.frequency, each.frequency) for each in loop.gain_crossovers
        )
        if self.turns_with_delay and further > _MANY_PERIODS * loop.open_loop.step:
            return float(start + further), float(frequency)
        # Sampling and a gamma distribution change the size too, so the roots themselves decide.
        trials = start + np.sort(np.append(further * np.array(_TRIAL_DELAYS), further + loop.open_loop.step))
        if (found := exact._first_unstable(start, trials)) is None:
            return math.inf, None
        if exact.is_sampled and len(exact.schedule.decisions) > len(exact.feedbacks):
            # Rules of different periods make a periodic system, which can resonate in a band of shorter delays.
            trials = found * _RESONANT_DELAYS
            found = exact._first_unstable(start, trials[trials > start]) or found
        return self._last_stable(found), float(abs(self.with_delay(found + 1e-6).roots[0].imag))

    def _first_unstable(self, stable: float, trials: Floats) -> float | None:
        """The delay at which stability is lost, on the way from a `stable` one through the rising `trials`."""
        from scipy import optimize  # slow to import

        @cache
        def growth_rate(delay: float) -> float:
            return self.with_delay(delay).growth_rate

        for delay in trials.tolist():
            if growth_rate(delay) > 0:
                return float(optimize.brentq(growth_rate, stable, delay, xtol=1e-7))
            stable = delay
        return None

    def _last_stable(self, delay: float) -> float:
        """In discrete time the age of a reading rounds up to whole days, so stability ends just after a whole one."""
        ages = (each.lag + delay for each in self.feedbacks if self.plant.step)
        excess = next((age - round(age) for age in ages if abs(age - round(age)) < 1e-6), None)
        return float(delay if excess is None else max(round(delay - excess, 9), 0.0))
