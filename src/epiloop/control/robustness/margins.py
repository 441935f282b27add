"""How late, and how incomplete, reports may be before a policy fails."""

import math

import numpy as np

from epiloop import progress
from epiloop.control.robustness.evaluator import Bench
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.sections.policy import sensor_settings

_DAY_BY_DAY = 60
_SEEN_STEP = 0.025
# Runs that the compiled solver takes at once, for the price of a few.
_LANES = 16


def delay_margin(bench: Bench) -> float | None:
    """The longest delay up to which the goal is met; the whole horizon where no delay matters."""
    late = np.geomspace(_DAY_BY_DAY, max(bench.days, _DAY_BY_DAY), 24)
    delays = np.unique(np.minimum(np.append(np.arange(_DAY_BY_DAY), late), bench.days))
    return _edge(bench, "delay", delays, 0.001 if bench.runs == 1 else 0.04)


def least_seen(bench: Bench) -> float | None:
    """The least share seen down to which the goal is met."""
    shares = np.linspace(1, 0, round(1 / _SEEN_STEP) + 1)
    return _edge(bench, "seen", shares, 1e-5 if bench.runs == 1 else 1e-3)


def _edge(bench: Bench, key: str, worsening: Floats, resolution: float) -> float | None:
    """The last value that holds, from the stated one if that does, and otherwise from the best."""
    names = sensor_settings(bench.model, key)
    if not names:
        return None
    batch = max(_LANES // bench.runs, 1) if bench.is_quick else 1
    sign = np.sign(worsening[-1] - worsening[0])

    def first_failing(values: Floats) -> int:
        for at in range(0, len(values), batch):
            progress.report(f"searching for the margin in {key}", at, len(values))
            with progress.listening(None):
                holds = bench.holds(bench.run(dict.fromkeys(names, values[at : at + batch])))
            if not holds.all():
                return at + int(np.argmin(holds))
        return len(values)

    stated = [
        value.value for name in names if isinstance(value := bench.stated.parameters[name].value, Number)
    ]
    start = sign * max(sign * np.array(stated or worsening[:1]))
    for values in (np.append(start, worsening[sign * worsening > sign * start]), worsening):
        if failing := first_failing(values):
            break
    else:
        return None
    if failing == len(values):
        return float(values[-1])
    good, bad = values[failing - 1 : failing + 1]
    # A rule that acts on a delay of minutes takes steps as short, so the search ends well before.
    while abs(bad - good) > (resolution if good or key != "delay" else 0.1):
        values = np.linspace(good, bad, batch + 2)
        failing = first_failing(values[1:-1])
        good, bad = values[failing : failing + 2]
    digits = 10 ** math.ceil(-math.log10(resolution))
    return float(sign * math.floor(sign * good * digits + 1e-6) / digits) + 0.0
