"""The point at which a model is linearised: an equilibrium, or a day of its run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from epiloop.analysis.closed_loop.feedback import without_idle_policies
from epiloop.analysis.closed_loop.stability import endemic_point
from epiloop.analysis.disease_free import disease_free, importing_flows
from epiloop.analysis.next_generation import with_trace
from epiloop.analysis.outbreak import run_states
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.lowering.system import System, effort_names
from epiloop.engines.ode.ensemble import solve
from epiloop.errors import ComputationError, InputError
from epiloop.model.expressions.tree import Floats

EquilibriumKind = Literal["endemic", "disease-free"]


@dataclass(frozen=True, eq=False)
class LinearizationPoint:
    """`held` has the parameters that a rule in Python has set. With `in_force`, every policy has begun."""

    words: str
    states: Floats
    day: float
    efforts: Sequence[float]
    held: Mapping[str, Floats]
    in_force: bool = False
    is_of_run: bool = False


def at_equilibrium(
    running: VectorField, vector_field: VectorField, kind: EquilibriumKind | None
) -> LinearizationPoint:
    """If the model that is `running` has delays, `vector_field` is its equivalent without them."""
    hint = "Linearise on a day of the run, with --day."
    rates = ", at the rates of day 0" * without_idle_policies(vector_field).varies
    if kind != "disease-free":
        try:
            found = endemic_point(running, vector_field)
        except ComputationError as error:
            raise InputError(
                "A022", f"there is no equilibrium to linearise at: {error.message}", hint=hint
            ) from None
        if found:
            name = "closed-loop" if vector_field.model.policies else "endemic"
            return LinearizationPoint(
                f"at the {name} equilibrium{rates}", found.states, 0.0, found.efforts.tolist(), {}, True
            )
        if kind:
            raise InputError("A022", "no endemic equilibrium was found", hint=hint)
    states, (at_rest,) = disease_free(vector_field)
    if not at_rest or importing_flows(vector_field, states):
        raise InputError("A022", "without infection the model does not come to rest", hint=hint)
    return LinearizationPoint(
        f"at the disease-free equilibrium{rates}", with_trace(vector_field, states)[0], 0.0, (), {}
    )


def on_day(vector_field: VectorField, day: float) -> LinearizationPoint:
    model = vector_field.model
    held = list(
        dict.fromkeys(name for policy in model.policies if policy.in_python for name in policy.driven)
    )
    states, columns = run_states(vector_field, np.array([day]), (*effort_names(model), *held))
    count = len(model.policies)
    efforts = [float(column[0]) for column in columns[:count]]
    values = {name: column[0] for name, column in zip(held, columns[count:], strict=True)}
    return LinearizationPoint(f"on day {day:g} of its run", states[0], day, efforts, values, is_of_run=True)


def lags_of_run(system: System, values: Mapping[str, Floats], day: float, ages: Floats) -> list[Floats]:
    """What each lag recorded at some rising `ages` before a day of the run, over (age, group)."""
    nodes = [lag.value for lag in system.lags]
    recorded = _reported(system, values, [*nodes, *(lag.initial for lag in system.lags)], day - ages[::-1])
    is_before = (ages > day)[:, None]
    return [
        np.where(is_before, initial[:1], value[::-1])
        for value, initial in zip(recorded, recorded[len(nodes) :], strict=False)
    ]


def lags_on_day(system: System, values: Mapping[str, Floats], day: float) -> list[Floats]:
    """The value of each lag's leaf on a day of the run, over (run, group)."""
    return _reported(
        system, values, [lag.leaf for lag in system.lags if lag.leaf is not None], np.array([day])
    )


def _reported(system: System, values: Mapping[str, Floats], nodes: list[int], times: Floats) -> list[Floats]:
    """Each node over (time, group). A time before the run is taken as its start."""
    days, places = np.unique(np.maximum(times, 0.0), return_inverse=True)
    report = {str(at): node for at, node in enumerate(nodes)}
    columns = solve(replace(system, report=report), values, days, tolerance=1e-10)
    return [columns[name][0].reshape(len(days), -1)[places] for name in report]
