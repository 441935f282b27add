"""What the analysis of a closed loop asks of a controller that runs in Python, where all reports are steady."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats


class NotDifferentiableError(ComputationError):
    """The controller rests at the equilibrium, but has no one derivative there."""


class LinearController(NamedTuple):
    """A controller from one review to the next, in deviations from rest. With y[s, j] the report on series s of j
    days before the review, m its state and u its decisions,

        m' = A m + Σ B[:, s, j] y[s, j],    u = C m + Σ D[:, s, j] y[s, j].

    `notes` say what this leaves out.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    notes: tuple[str, ...] = ()


class SteadyController(Protocol):
    """A controller that has long had the same `reports`, one for each series, and taken the same `decisions`.

    Decisions are in the units of the driven parameters. `states`, over (state, group), are those of the epidemic
    then, from which a search for the controller's own estimate may start.
    """

    def asked(self, reports: Floats, decisions: Floats, states: Floats) -> Floats:
        """Its next decisions. They are the same again only at an equilibrium."""

    def linearised(
        self, reports: Floats, decisions: Floats, states: Floats, checked: bool
    ) -> LinearController:
        """Its law at an equilibrium. If `checked`, a law that the controller does not follow is an error."""


def reached(links: NDArray[np.bool_], sources: NDArray[np.bool_] | np.bool_) -> NDArray[np.bool_]:
    """The sources, and all that depends on them. `links[i, j]` says that i depends on j."""
    found = np.asarray(sources)
    while ((more := found | links[:, found].any(axis=1)) != found).any():
        found = more
    return found
