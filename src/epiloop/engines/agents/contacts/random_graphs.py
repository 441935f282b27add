"""Random graphs and lattices."""

import math

import numpy as np

from epiloop.engines.agents.contacts.links import Links, both_ways
from epiloop.engines.agents.core.state import Integers
from epiloop.errors import InputError, Place
from epiloop.model.toml.agent_schema import NetworkTable

MOST_EDGES = 200_000_000
_Pairs = tuple[Integers, Integers]


def generate(table: NetworkTable, count: int, random: np.random.Generator, place: Place) -> Links:
    kind = table.generate
    degree = table.degree or (4 if kind == "lattice" else 10)

    def demand(holds: bool, problem: str) -> None:
        if not holds:
            raise InputError("S041", f"a {kind} graph of {count:,} people {problem}", place)

    demand(count * degree <= MOST_EDGES, f"with degree {degree:g} has too many edges to hold")
    if kind == "lattice":
        demand(degree in (4, 8), f"has degree 4 or 8, not {degree:g}")
        columns = table.columns or math.isqrt(count)
        demand(table.columns is not None or columns**2 == count, 'is not a square: state its "columns"')
        demand(count % columns == 0, f"does not fill rows of {columns:,}")
        return both_ways(*_lattice(count // columns, columns, degree == 8, bool(table.wrap)), count)
    demand(degree <= count - 1, f"cannot have degree {degree:g}")
    if kind == "random":
        return both_ways(*_random(count, degree, random), count)
    demand(degree % 2 == 0, f"needs an even degree, not {degree:g}")
    if kind == "scale-free":
        return both_ways(*_scale_free(count, int(degree) // 2, random), count)
    rewire = 0.1 if table.rewire is None else table.rewire
    return both_ways(*_small_world(count, int(degree) // 2, rewire, random), count)


def _random(count: int, degree: float, random: np.random.Generator) -> _Pairs:
    """Erdős and Rényi: every pair is joined with the same chance. Pairs are numbered row by row."""
    pairs = count * (count - 1) // 2
    chance = degree / (count - 1)
    expected = pairs * chance
    chosen = np.cumsum(random.geometric(chance, int(expected + 10 * math.sqrt(expected)) + 50)) - 1
    chosen = chosen[: np.searchsorted(chosen, pairs)]
    row_starts = np.cumsum(np.arange(count + 1))
    rows = np.repeat(np.arange(count), np.diff(np.searchsorted(chosen, row_starts)))
    return rows + 1, chosen - row_starts[rows]


def _scale_free(count: int, each: int, random: np.random.Generator) -> _Pairs:
    """Barabási and Albert: a newcomer joins an end of an earlier edge, which picks people by their degree."""
    newcomers = np.repeat(np.arange(each, count), each)
    earlier = np.arange(len(newcomers)) // each * each
    copied = (random.random(len(newcomers)) * earlier).astype(np.int64)
    joined = np.where(random.random(len(newcomers)) < 0.5, newcomers[copied], -1)
    joined[:each] = np.arange(each)
    pending = np.flatnonzero(joined < 0)
    while len(pending):
        joined[pending] = joined[copied[pending]]
        pending = pending[joined[pending] < 0]
    return newcomers, joined


def _small_world(count: int, each: int, rewire: float, random: np.random.Generator) -> _Pairs:
    """Watts and Strogatz: a ring, in which some edges have one end moved to anyone."""
    first = np.repeat(np.arange(count), each)
    gaps = np.tile(np.arange(1, each + 1), count)
    moved = random.random(len(first)) < rewire
    gaps[moved] = random.integers(1, count, moved.sum())
    return first, (first + gaps) % count


def _lattice(rows: int, columns: int, diagonals: bool, wrap: bool) -> _Pairs:
    row, column = np.divmod(np.arange(rows * columns), columns)
    first = []
    second = []
    for down, right in [(0, 1), (1, 0), (1, 1), (1, -1)][: 4 if diagonals else 2]:
        inside = wrap | ((row + down < rows) & (column + right >= 0) & (column + right < columns))
        first.append(np.flatnonzero(inside))
        second.append(((row + down) % rows * columns + (column + right) % columns)[inside])
    return np.concatenate(first), np.concatenate(second)
