"""The susceptible pool: how many people can still be infected today.

The fit takes everyone as susceptible, so that the trend is that of the reports. Each draw then takes its pool from
the prior, given that it was large enough for the infections so far, and the others are moved to the immune.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from epiloop.assessment.epidemic import Epidemic
from epiloop.assessment.estimation.natural_history import per_infection
from epiloop.assessment.estimation.priors import OUT_OF_REACH
from epiloop.assessment.numbers import people
from epiloop.forecasting.seasons.curves import Normal
from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import ObservedSeries
from epiloop.readers.parsing.cells import Indices

# The pool is taken to have been at least this many times the infections so far.
_LEAST_POOL = 1.25
# A season that took more than a third of its pool would need more transmission in its tail than in its rise, and a
# wave that a rule had put off would then return out of season.
_SEASONAL_POOL = 3.0
# A run has exhausted its pool with this share of it, and the verdict is in doubt if this share of the runs have.
_EXHAUSTED = 0.9
_MANY_RUNS = 0.2


def still_susceptible(
    epidemic: Epidemic, infected: Floats, random: np.random.Generator
) -> tuple[Floats, tuple[str, ...]]:
    """For each draw, from the share of the population `infected` during the fit; and any caveat."""
    assert epidemic.susceptible is not None
    prior = Normal.of_logarithm(epidemic.susceptible)
    infected = np.maximum(infected + epidemic.infected_before, 1e-300)
    least = np.log(_LEAST_POOL * infected)
    pool = np.full(len(infected), prior.mean)
    if prior.sd:
        above = ndtr((prior.mean - least) / prior.sd)
        pool = prior.at(-ndtri(np.maximum(above * random.random(len(infected)), 1e-300)))
    left = np.minimum(np.exp(np.maximum(pool, least)), 1) - infected
    so_far = float(np.median(infected)) * epidemic.population
    most = epidemic.susceptible[1] * epidemic.population
    caveat = (
        f"Take care: the reports imply about {people(so_far)} infections, but at most {people(most)} people were taken"
        " to be susceptible, so that has been raised. Check the population, the immunity and the ascertainment."
    )
    return np.maximum(left, 0.01 * infected), (caveat,) * (so_far > most)


class Pools:
    """For each run, the sum of the weekly reports of `series` that its susceptible could still give."""

    def __init__(
        self,
        epidemic: Epidemic,
        series: ObservedSeries,
        values: Mapping[str, Floats],
        susceptible: Floats,
        draws: Indices,
    ) -> None:
        """`values` and `susceptible` are over draw, and `draws` gives each run's."""
        self.epidemic = epidemic
        self.susceptible = np.maximum(susceptible[draws], 1e-300)
        own = {name: each for name, each in values.items() if name in epidemic.model.parameters}
        each_infection = per_infection(epidemic, [series.name], own)[series.name] / (
            1 if series.is_count else 7
        )
        self._each_share = np.maximum(
            np.broadcast_to(each_infection, len(susceptible))[draws] * epidemic.population, 1e-300
        )
        self.left = self.susceptible * (1 - values.get(OUT_OF_REACH, 0 * susceptible)[draws])

    @property
    def reports(self) -> Floats:
        return self.left * self._each_share

    @property
    def per_infection(self) -> Floats:
        return self._each_share / self.epidemic.population

    @property
    def out_of_reach(self) -> Floats:
        return 1 - self.left / self.susceptible

    def raise_to(self, targets: Floats) -> None:
        """A large trajectory implies a large pool: of anyone in a season, and within the prior in an outbreak."""
        assert self.epidemic.susceptible is not None
        infected = 1 - self.susceptible + self.epidemic.infected_before
        most = self.susceptible if self.epidemic.is_seasonal else self.epidemic.susceptible[1] - infected
        ahead = targets[:, :52].sum(axis=1) / self._each_share
        needed = (_SEASONAL_POOL if self.epidemic.is_seasonal else _LEAST_POOL**2) * ahead
        self.left = np.maximum(self.left, np.minimum(needed, np.minimum(most, self.susceptible)))

    def doubts(self, targets: Floats) -> tuple[str, ...]:
        """For a season that even the whole population could hardly supply."""
        share = float(np.mean(targets[:, :26].sum(axis=1) > _EXHAUSTED * self.reports))
        doubt = (
            f"Take care: {share:.0%} of the projections need nearly everyone to be infected, so beds and what a measure"
            " achieves may be far off. Check the population, and the reports for each infection."
        )
        return (doubt,) * (share > _MANY_RUNS)

    def limited(self, targets: Floats, latest: float) -> Floats:
        """No week takes over half of what is left. Those infected already give about two weeks like the `latest`."""
        remaining = self.reports + 2 * latest
        limited = np.empty_like(targets)
        for week, wanted in enumerate(targets.T):
            limited[:, week] = np.minimum(wanted, np.round(remaining / 2))
            remaining = remaining - limited[:, week]
        return limited
