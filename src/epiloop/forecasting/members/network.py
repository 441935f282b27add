"""The learnt member: the mean of several quantile regression neural networks (Taylor 2000; Cannon 2011).

Each is a perceptron with two hidden layers, from the `regressors` to a two-piece Student's t for each week ahead.
`training/network.py` fits them by the pinball loss, and writes `network.npz`. `network.md` credits the data.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources

import numpy as np

from epiloop.forecasting.members.base import History, PredictiveDistribution, ewma
from epiloop.forecasting.members.recalibration import recalibrated
from epiloop.forecasting.members.regressors import regressors
from epiloop.readers.parsing.cells import Floats

STEPS = np.arange(1, 14)
# The outputs are in units of a typical error, which grows with the steps ahead.
TYPICAL_ERROR = 0.2 * STEPS**0.6
# The file's own errors move the centre only once they are many, since a few are mostly noise.
_PRIOR_SD = 0.007
_SPREAD_MEMORY = 13  # weeks
# A file of very many locations is corrected by its recent weeks alone, which bounds the memory used.
_MOST_ERRORS = 50_000
_FEWEST_WEEKS = 30

# For each layer a matrix, whose last row is the bias. A leading axis may run over several networks.
Layers = Sequence[Floats]


@functools.cache
def shipped_layers() -> Layers:
    with (resources.files(__package__) / "network.npz").open("rb") as file, np.load(file) as stored:
        return [stored[name].astype(float) for name in stored.files]


def activations(layers: Layers, inputs: Floats) -> list[Floats]:
    """The inputs, the rectified hidden layers and the outputs."""
    found = [inputs]
    for layer in layers:
        sums = found[-1] @ layer[..., :-1, :]
        sums += layer[..., -1:, :]
        found.append(sums if layer is layers[-1] else np.maximum(sums, 0, out=sums))
    return found


def change_distribution(outputs: Floats) -> PredictiveDistribution:
    """The distribution of the change in log(1 + count), with a last axis of steps."""
    centre, below, above = np.split(outputs, 3, axis=-1)
    return PredictiveDistribution(
        *(TYPICAL_ERROR[: centre.shape[-1]] * np.array([centre, *np.exp(np.clip([below, above], -5, 2.5))]))
    )


def predict(history: History, furthest: int, layers: Layers | None = None) -> PredictiveDistribution:
    recent = slice(-max(_MOST_ERRORS // len(history.counts), _FEWEST_WEEKS), None)
    inputs = regressors(history, recent)
    history = replace(history, counts=history.counts[:, recent])
    logs = np.log1p(history.counts)
    *hidden, last = layers or shipped_layers()
    needed = np.arange(last.shape[-1]) % len(STEPS) < furthest
    layers = [*hidden, np.ascontiguousarray(last[..., needed])]
    # One location at a time, since the hidden layers of a whole panel can take much memory.
    outputs = (activations(layers, rows)[-1] for rows in inputs)
    change, below, above = np.stack(
        [change_distribution(each).parts.mean(axis=1) for each in outputs], axis=1
    )
    level = ewma(logs, 2)
    prior_sd = np.full(inputs.shape[-1], _PRIOR_SD)
    parts = []
    for at, steps in enumerate(range(1, furthest + 1)):
        pretrained = PredictiveDistribution(logs + change[..., at], below[..., at], above[..., at])
        # The regressors grow as the root of the steps ahead. It is cheaper to scale their prior.
        corrected = recalibrated(
            pretrained, steps, logs, level, inputs, np.sqrt(steps) * prior_sd, _SPREAD_MEMORY, history.origins
        )
        parts.append(corrected.parts)
    return PredictiveDistribution(*np.stack(parts, axis=-1))
