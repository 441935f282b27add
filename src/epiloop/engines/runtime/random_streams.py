"""A stream of random numbers for each run, and compiled draws from it.

A stream is the four words of xoshiro256++ (Blackman and Vigna 2021). NumPy's generators cannot serve here:
they are objects with reference counts, and take longer to seed than a small run takes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from epiloop.engines.jit.decorators import inlined, inner
from epiloop.model.expressions.tree import Floats

Stream = NDArray[np.int64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_UNIT = 2.0**-53
# Below this mean, counting up from zero is faster than rejection, which is not valid below 10.
_SEARCHED_MEAN = 20.0


def _scrambled(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64: one to one, and neighbours land far apart."""
    words = words + _GOLDEN
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def new_streams(seed: int, first_run: int, runs: int, purpose: int = 0) -> NDArray[np.int64]:
    """A row for each run, fixed by the seed, the run's index and the purpose alone."""
    key = _scrambled(_scrambled(np.array([seed], dtype=np.uint64)) ^ np.uint64(purpose))
    keys = _scrambled(key ^ _scrambled(np.arange(first_run, first_run + runs, dtype=np.uint64)))
    return _scrambled(keys[:, None] + np.arange(4, dtype=np.uint64) * _GOLDEN).view(np.int64)


@inlined
def _rotated(word: np.uint64, places: int) -> np.uint64:
    return (word << np.uint64(places)) | (word >> np.uint64(64 - places))


@inlined
def _bits(stream: Stream) -> np.uint64:
    a = np.uint64(stream[0])
    b = np.uint64(stream[1])
    c = np.uint64(stream[2])
    d = np.uint64(stream[3])
    drawn = _rotated(a + d, 23) + a
    c ^= a
    d ^= b
    stream[0], stream[1], stream[2], stream[3] = a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotated(d, 45)
    return drawn


@inlined
def uniform(stream: Stream) -> float:
    """From 0 up to, and never, 1."""
    return float(np.int64(_bits(stream) >> np.uint64(11))) * _UNIT


def _ziggurat() -> tuple[Floats, Floats]:
    """The right edges of 256 strips of equal area under exp(-x), and its height there (Marsaglia and Tsang 2000)."""
    tail = 7.69711747013104972
    area = (tail + 1) * math.exp(-tail)
    edges = [tail + 1, tail]
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0]), np.exp(-np.array([*edges, 0.0]))


_EDGES, _HEIGHTS = _ziggurat()


@inlined
def exponential(stream: Stream) -> float:
    """With mean 1, and never 0."""
    while True:
        bits = _bits(stream)
        strip = bits & np.uint64(255)
        x = (float(np.int64(bits >> np.uint64(11))) + 0.5) * _UNIT * _EDGES[strip]
        above = strip + np.uint64(1)
        if x < _EDGES[above]:
            return float(x)
        height = uniform(stream)
        if strip == 0:
            return float(_EDGES[1] - math.log(1 - height))
        if _HEIGHTS[strip] + height * (_HEIGHTS[above] - _HEIGHTS[strip]) < math.exp(-x):
            return float(x)


@inner
def normal(stream: Stream) -> float:
    """With mean 0 and variance 1, by the polar method."""
    while True:
        x = 2 * uniform(stream) - 1
        y = 2 * uniform(stream) - 1
        square = x * x + y * y
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@inner
def gamma(stream: Stream, shape: float) -> float:
    """With scale 1 (Marsaglia and Tsang 2000)."""
    if not 0 < shape < math.inf:
        return shape
    shrink = math.exp(-exponential(stream) / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        root = 1 + c * x
        if root > 0:
            v = root * root * root
            u = 1 - uniform(stream)
            if u < 1 - 0.0331 * x * x * x * x or math.log(u) < x * x / 2 + d * (1 - v + math.log(v)):
                return d * v * shrink


_SMALL_TAILS = np.array(
    [math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - math.log(2 * math.pi) / 2 for k in range(16)]
)


@inlined
def _stirling_tail(k: float) -> float:
    """log(k!) less Stirling's formula about k + 1."""
    if k < 16:
        return float(_SMALL_TAILS[int(k)])
    inverse = 1 / (k + 1)
    return (1 / 12 - (1 / 360 - inverse * inverse / 1260) * inverse * inverse) * inverse


@inner
def _binomial_by_rejection(stream: Stream, n: float, p: float) -> float:
    """BTRS (Hörmann 1993), for p up to a half and a mean of 10 or more."""
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    centre = n * p + 0.5
    safe = 0.92 - 4.2 / b
    while True:
        u = uniform(stream) - 0.5
        v = uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + centre)
        if edge >= 0.07 and v <= safe:
            return float(k)
        if 0 <= k <= n:
            mode = np.floor((n + 1) * p)
            odds = p / (1 - p)
            # The log of the chance of k over that of the mode, in terms that stay exact for huge n.
            bound = (
                (mode + 0.5) * math.log1p((mode - k) / (k + 1))
                + (n - mode + 0.5) * math.log1p((k - mode) / (n - k + 1))
                + (k - mode) * math.log(odds * (n - k + 1) / (k + 1))
                + (_stirling_tail(mode) + _stirling_tail(n - mode))
                - (_stirling_tail(k) + _stirling_tail(n - k))
            )
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= bound:
                return float(k)


@inner
def binomial(stream: Stream, n: float, p: float) -> float:
    """How many of `n`, a whole number, succeed with chance `p` each."""
    if not (n > 0 and p > 0):
        return 0.0
    if p >= 1:
        return n
    rare = min(p, 1 - p)
    if n * rare >= _SEARCHED_MEAN:
        k = _binomial_by_rejection(stream, n, rare)
    else:
        k = 0.0
        rest = uniform(stream)
        if rest > 1 - n * rare:  # or else surely none, with no need to know the chance of that
            chance = math.exp(n * math.log1p(-rare))
            odds = rare / (1 - rare)
            while rest > chance > 1e-18 * (k > n * rare) and k < n:
                rest -= chance
                k += 1
                chance *= odds * (n - k + 1) / k
    return k if rare == p else n - k


@inner
def poisson(stream: Stream, mean: float) -> float:
    """By search for a small mean, and otherwise by PTRS (Hörmann 1993)."""
    if not 0 < mean < math.inf:
        return mean
    if mean < _SEARCHED_MEAN:
        k = 0.0
        rest = uniform(stream)
        chance = math.exp(-mean)
        while rest > chance > 1e-18:
            rest -= chance
            k += 1
            chance *= mean / k
        return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    safe = 0.9277 - 3.6224 / (b - 2)
    while True:
        u = uniform(stream) - 0.5
        v = uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= safe:
            return float(k)
        if k >= 0 and (edge >= 0.013 or v <= edge):
            over = k + 1 - mean
            bound = over - k * math.log1p(over / mean) - _stirling_tail(k)
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(height * math.sqrt(2 * math.pi * (k + 1))) <= bound:
                return float(k)
