"""The draws against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from epiloop.engines.jit.decorators import entry
from epiloop.engines.runtime import random_streams as draws
from epiloop.engines.runtime.random_streams import binomial, exponential, gamma, normal, poisson, uniform

KINDS = ("uniform", "expon", "norm", "gamma", "binom", "poisson")


@entry
def fill(out, stream, kind, a, b):
    for i in range(len(out)):
        if kind == 0:
            out[i] = uniform(stream)
        elif kind == 1:
            out[i] = exponential(stream)
        elif kind == 2:
            out[i] = normal(stream)
        elif kind == 3:
            out[i] = gamma(stream, a)
        elif kind == 4:
            out[i] = binomial(stream, a, b)
        else:
            out[i] = poisson(stream, a)


def sample(kind, a=0, b=0, count=1_000_000, stream=None):
    out = np.empty(count)
    stream = draws.new_streams(1, 0, 1)[0] if stream is None else stream
    fill(out, stream, KINDS.index(kind), float(a), float(b))
    return out


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        *[(kind, ()) for kind in KINDS[:3]],
        *[("gamma", (shape,)) for shape in (0.2, 1, 30)],
        *[("binom", pair) for pair in ((1, 0.3), (7, 0.9), (39, 0.5), (41, 0.5), (500, 0.95), (10**9, 1e-9))],
        *[("binom", pair) for pair in ((10**6, 2.1e-5), (10**9, 0.3))],
        *[("poisson", (mean,)) for mean in (0.05, 19.9, 20, 300, 1e9)],
    ],
)
def test_draws_follow_their_distribution(kind, arguments):
    law, drawn = getattr(stats, kind)(*arguments), sample(kind, *arguments)
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(drawn)
    found = np.bincount(np.searchsorted(edges, drawn), minlength=len(expected))
    assert not found[expected == 0].any()
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_a_stream_depends_on_seed_run_and_purpose_alone():
    streams = draws.new_streams(5, 0, 4000)
    assert (draws.new_streams(5, 1000, 10) == streams[1000:1010]).all()
    every = np.concatenate([streams, draws.new_streams(6, 0, 4000), draws.new_streams(5, 0, 4000, 1)])
    assert len(np.unique(every)) == every.size
    first = np.array([sample("uniform", count=1, stream=stream)[0] for stream in every])
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert stats.pearsonr(first[1:], first[:-1]).pvalue > 1e-3
