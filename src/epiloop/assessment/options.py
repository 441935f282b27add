"""The options on offer: no change, and the best of each family of rules."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiloop import progress
from epiloop.assessment.projections import Futures
from epiloop.assessment.results import StressMap
from epiloop.model.definition import RESTRICTION
from epiloop.model.expressions.tree import Floats
from epiloop.model.units import counts_flows

NO_CHANGE = "no change"
ACCEPTED_RISK = 0.10
REVIEW = 7
AVERAGE = 7
HOLD = 14
LONGEST_DELAY = 42

# Triggers tried, as multiples of the value that goes with full capacity; and levels, as shares of the most allowed.
_CEILINGS = (4, 2.8, 2, 1.4, 1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02)
_THRESHOLDS = (0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05, 0.02)
_LEVELS = (0.5, 0.75, 1.0)
_EASINGS = (1.2, 1.1)
_STRESS_DELAYS = (0.0, 3.0, 7.0, 10.0, 14.0, 21.0)
_STRESS_SEEN = (1.0, 0.75, 0.5, 0.25)


@dataclass(frozen=True, eq=False)
class Trial:
    """What happens in each future under one policy. `first_over` is in days from now, and infinite for never."""

    name: str
    policy: Mapping[str, Any] | None
    paths: Mapping[str, Floats]
    first_over: Floats
    peak_load: float
    restriction_days: float

    @property
    def chance(self) -> float:
        return float(np.isfinite(self.first_over).mean())

    @property
    def holds(self) -> bool:
        return self.chance <= ACCEPTED_RISK

    @property
    def rank(self) -> tuple[float, ...]:
        """Those that hold by their restriction; then the others by their chance, and by how far over they go."""
        return (
            (0, self.restriction_days)
            if self.holds
            else (1, self.chance, round(self.peak_load, 2), self.restriction_days)
        )


@dataclass(frozen=True)
class OptionSearch:
    futures: Futures
    capacity: Mapping[str, float]
    delay: float
    most_restriction: float

    def trial(self, name: str, policy: Mapping[str, Any] | None, also: tuple[str, ...] = ()) -> Trial:
        paths = self.futures.paths(list(dict.fromkeys([*self.capacity, *also])), policy)
        load = np.max([paths[each] / limit for each, limit in self.capacity.items()], axis=0)
        first_over = np.where(load.max(axis=1) > 1, np.argmax(load > 1, axis=1), np.inf)
        days = float(paths[RESTRICTION][:, :-1].sum(axis=1).mean())
        return Trial(name, policy, paths, first_over, float(np.median(load.max(axis=1))), days)

    def options(self, signals: tuple[str, ...]) -> list[Trial]:
        """No change, then for each rule and each of `signals` the settings that rank best."""
        unchanged = self.trial(NO_CHANGE, None, signals)
        families = {
            f"{kind} rule on {signal}": list(
                self._policies(kind, signal, self._at_capacity(unchanged, signal))
            )
            for signal in signals
            for kind in ("smooth", "threshold")
        }
        found = [unchanged]
        for name, policies in families.items():
            progress.report("trying rules", len(found) - 1, len(families))
            best = min((self.trial(name, policy) for policy in policies), key=lambda trial: trial.rank)
            found.append(self._eased(best))
        return found

    def _eased(self, best: Trial) -> Trial:
        """Between the settings of the grid, act later or less for as long as that holds and saves."""
        for factor, keys in itertools.product(_EASINGS, (("ceiling", "on", "off"), ("level",))):
            if best.policy and best.holds and best.restriction_days:
                scale = 1 / factor if "level" in keys else factor
                eased = {key: _round(best.policy[key] * scale) for key in keys if key in best.policy}
                best = min(
                    best, self.trial(best.name, {**best.policy, **eased}), key=lambda trial: trial.rank
                )
        return best

    def _at_capacity(self, unchanged: Trial, signal: str) -> float:
        """The steady value of `signal` that just fills the tightest capacity."""
        totals = {name: path.sum(axis=1) + 1e-300 for name, path in unchanged.paths.items()}
        return min(
            limit * float(np.median(totals[signal] / totals[name])) for name, limit in self.capacity.items()
        )

    def _policies(self, kind: str, signal: str, full: float) -> Iterator[dict[str, Any]]:
        average = AVERAGE if counts_flows(self.futures.setup.model, signal) else 0
        watch = {"kind": kind, "watch": signal, "review": REVIEW, "sensor": {"average": average, "seen": 1.0}}
        common = self._delayed(watch, self.delay)
        if kind == "smooth":
            for share in _CEILINGS:
                yield common | {"ceiling": _round(share * full), "level": self.most_restriction}
            return
        for level in _LEVELS:
            for on in (_round(share * full) for share in _THRESHOLDS):
                yield common | {
                    "on": on,
                    "off": on / 2,
                    "hold": HOLD,
                    "level": round(level * self.most_restriction, 4),
                }

    def _delayed(self, policy: Mapping[str, Any], delay: float) -> dict[str, Any]:
        """Late reports also put off the first decision, which is taken on the last report in hand."""
        return {
            **policy,
            "at": self.futures.setup.now + delay,
            "sensor": {**policy["sensor"], "delay": delay},
        }

    def delay_margin(self, trial: Trial) -> float | None:
        """The longest delay, in whole days from the assumed one, up to which the rule always holds."""
        if trial.policy is None or not trial.holds:
            return None
        margin = self.delay
        for delay in range(math.floor(self.delay) + 1, LONGEST_DELAY + 1):
            progress.report(f"delaying the {trial.name}", delay, LONGEST_DELAY)
            if not self.trial(trial.name, self._delayed(trial.policy, delay)).holds:
                break
            margin = delay
        return float(margin)

    def stress(self, trial: Trial) -> StressMap | None:
        if trial.policy is None:
            return None
        delays = tuple(sorted({*_STRESS_DELAYS, float(self.delay)}))
        rows = []
        for at, seen in enumerate(_STRESS_SEEN):
            progress.report(f"stressing the {trial.name}", at, len(_STRESS_SEEN))
            policy = {**trial.policy, "sensor": {**trial.policy["sensor"], "seen": seen}}
            rows.append(
                tuple(self.trial(trial.name, self._delayed(policy, delay)).chance for delay in delays)
            )
        return StressMap(trial.name, delays, _STRESS_SEEN, tuple(rows))


def _round(value: float) -> float:
    return float(f"{value:.2g}")
