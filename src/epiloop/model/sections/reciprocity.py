"""Signs that a contact matrix is transposed, or holds only half of each link.

Contacts are reciprocal when N[i] M[i, j] = N[j] M[j, i]: two groups report the same total with each other.
"""

from typing import Any

from epiloop.errors import warn
from epiloop.model.expressions.tree import Floats

_REMEDY = "State transpose = true, or false to keep it as it is."


def warn_of_orientation(name: str, matrix: Any, population: Floats | None, source: Any) -> None:
    """`source` is the object that the matrix was made from."""
    if hasattr(source, "adj") and source.is_directed():
        warn(f"{name} is a directed graph, in which an edge from i to j lets j infect i. {_REMEDY}")
    elif _one_way(matrix):
        warn(
            f"{name} has no link that runs both ways, so infection passes only from column to row, or from"
            " destination to origin. State symmetric = true if each link is listed once, or false to keep it as it is."
        )
    elif population is not None:
        stated = _imbalance(matrix, population)
        transposed = _imbalance(matrix.T, population)
        if stated > 0.1 and stated > 3 * transposed:
            warn(
                f"{name} may be transposed: contacts are {stated:.0%} from reciprocal, and"
                f" {transposed:.0%} when transposed. Row i must be the person who may be infected. {_REMEDY}"
            )


def _one_way(matrix: Any) -> bool:
    own = (matrix.diagonal() != 0).sum()
    return bool(matrix.count_nonzero() > own >= matrix.multiply(matrix.T).count_nonzero())


def _imbalance(matrix: Any, population: Floats) -> float:
    """How far the contacts that i reports with j are from those that j reports with i, from 0 to 1."""
    totals = matrix.multiply(population[:, None]).tocsr()
    between = totals.sum() - totals.diagonal().sum()
    return float(abs(totals - totals.T).sum() / (2 * between)) if between > 0 else 0.0
