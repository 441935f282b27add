"""Random graphs (Erdős–Rényi, Barabási–Albert and Watts–Strogatz) and square lattices, in time linear in the edges."""

import math

import numpy as np

from epiloop.engines.agents.contacts.links import Links, undirected_links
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
        return undirected_links(*_lattice(count // columns, columns, degree == 8, bool(table.wrap)), count)
    demand(degree <= count - 1, f"cannot have degree {degree:g}")
    if kind == "random":
        return undirected_links(*_erdos_renyi(count, degree, random), count)
    demand(degree % 2 == 0, f"needs an even degree, not {degree:g}")
    if kind == "scale-free":
        return undirected_links(*_barabasi_albert(count, int(degree) // 2, random), count)
    rewire = 0.1 if table.rewire is None else table.rewire
    return undirected_links(*_watts_strogatz(count, int(degree) // 2, rewire, random), count)


def _erdos_renyi(count: int, degree: float, random: np.random.Generator) -> _Pairs:
    """G(n, p) with p = degree / (n - 1): each pair is joined independently (Erdős and Rényi 1959).

    Pairs are numbered row by row, and the gaps between those that are joined are geometric (Batagelj and
    Brandes 2005). Ten standard deviations of spare draws make sure of reaching the last pair.
    """
    pairs = count * (count - 1) // 2
    probability = degree / (count - 1)
    expected = pairs * probability
    chosen = np.cumsum(random.geometric(probability, int(expected + 10 * math.sqrt(expected)) + 50)) - 1
    chosen = chosen[: np.searchsorted(chosen, pairs)]
    row_starts = np.cumsum(np.arange(count + 1))
    rows = np.repeat(np.arange(count), np.diff(np.searchsorted(chosen, row_starts)))
    return rows + 1, chosen - row_starts[rows]


def _barabasi_albert(count: int, half_degree: int, random: np.random.Generator) -> _Pairs:
    """Preferential attachment: a new node joins node i with probability k_i / Σ k (Barabási and Albert 1999).

    Either end of a uniformly chosen earlier edge has that distribution (Batagelj and Brandes 2005).
    """
    newcomers = np.repeat(np.arange(half_degree, count), half_degree)
    earlier = np.arange(len(newcomers)) // half_degree * half_degree
    copied = (random.random(len(newcomers)) * earlier).astype(np.int64)
    joined = np.where(random.random(len(newcomers)) < 0.5, newcomers[copied], -1)
    joined[:half_degree] = np.arange(half_degree)
    # An end that is copied may itself be a copy, so follow each chain back to a known node.
    pending = np.flatnonzero(joined < 0)
    while len(pending):
        joined[pending] = joined[copied[pending]]
        pending = pending[joined[pending] < 0]
    return newcomers, joined


def _watts_strogatz(count: int, half_degree: int, rewire: float, random: np.random.Generator) -> _Pairs:
    """A ring lattice in which each edge has one end rewired, with probability `rewire` (Watts and Strogatz 1998)."""
    first = np.repeat(np.arange(count), half_degree)
    gaps = np.tile(np.arange(1, half_degree + 1), count)
    moved = random.random(len(first)) < rewire
    gaps[moved] = random.integers(1, count, moved.sum())
    return first, (first + gaps) % count


def _lattice(rows: int, columns: int, diagonals: bool, wrap: bool) -> _Pairs:
    """The von Neumann neighbourhood or, with `diagonals`, the Moore neighbourhood."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    first = []
    second = []
    for down, right in [(0, 1), (1, 0), (1, 1), (1, -1)][: 4 if diagonals else 2]:
        inside = wrap | ((row + down < rows) & (column + right >= 0) & (column + right < columns))
        first.append(np.flatnonzero(inside))
        second.append(((row + down) % rows * columns + (column + right) % columns)[inside])
    return np.concatenate(first), np.concatenate(second)
