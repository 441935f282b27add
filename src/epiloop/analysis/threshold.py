"""R0 and the growth rate at the disease-free state."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epiloop.analysis.disease_free import check_determined, check_latent, disease_free, imports
from epiloop.analysis.effective_r import in_batches
from epiloop.analysis.eigenvalues import leading, perron, trapped
from epiloop.analysis.next_generation import InfectedSubsystem, check_linear, linearised
from epiloop.analysis.vector_field import VectorField
from epiloop.errors import InputError
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats


@dataclass(frozen=True, eq=False)
class Threshold:
    """`stable` is None on the threshold itself, and where imports leave no disease-free equilibrium.

    `state` is over (run, state, group) with one run, and `shares` is the Perron vector over the block.
    """

    R0: float
    growth_rate: float
    stable: bool | None
    state: Floats
    at_rest: bool
    imports: list[str]
    block: InfectedSubsystem
    shares: Floats


def threshold(snapshot: VectorField, endless: bool = False) -> Threshold:
    """For one set of values, with every check. With `endless`, infected who never leave give an infinite R0."""
    snapshot.infected  # noqa: B018 - the plainest fault is reported first
    snapshot.check_guards(snapshot.initial())
    check_latent(snapshot)
    state, (at_rest,) = disease_free(snapshot)
    snapshot.check_guards(state)
    check_determined(snapshot, state)
    check_linear(snapshot, state)
    block = linearised(snapshot, state)
    model = snapshot.model
    stuck = trapped(block).reshape(len(snapshot.infected), -1).any(axis=1)
    number = np.nan
    growth = 0.0
    shares = np.zeros(block.size)
    if not stuck.any():
        number, growth, shares = perron(block, model.discrete)
    if np.isnan(number):
        number = np.inf
        growth = float(leading(block, model.discrete)[1][0])
        if not endless:
            raise _endless(snapshot, stuck, growth)
    imported = imports(snapshot, state)
    rounding = 1e-11 * np.abs(block.moves.data).max(initial=0.0)
    stable = False if growth > rounding else True if growth < -rounding and not imported else None
    return Threshold(number, growth, stable, state, bool(at_rest), imported, block, shares)


def _endless(snapshot: VectorField, stuck: NDArray[np.bool_], growth: float) -> InputError:
    states = np.array(snapshot.infected)[stuck if stuck.any() else ~stuck]
    names = ", ".join(dict.fromkeys(f'"{snapshot.system.states[at][0]}"' for at in states))
    problem = "never leave the infected compartments" if stuck.any() else "multiply faster than they leave"
    hint = f"Add a recovery or a death. A small outbreak grows at a rate of {growth:.4g} a day."
    message = f"R0 has no finite value: people in {names} {problem}, so V is singular"
    return InputError("A002", message, snapshot.model.document.place("infected"), hint)


def basic_reproduction(
    model: Model, values: Mapping[str, Floats], time: float | Floats = 0.0
) -> tuple[Floats, Floats]:
    """R0 and the growth rate for each run, without the checks of `threshold`: NaN where there is no R0."""
    snapshot = VectorField(model, values, time)
    return in_batches(snapshot, disease_free(snapshot)[0], linearised)
