"""`linearize`: a model as the matrices A, B, C and D of a linear plant, near one state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from epiloop.analysis.closed_loop.delay_jacobian import MORE_POINTS, DelayJacobian, History
from epiloop.analysis.closed_loop.feedback import policy_name
from epiloop.analysis.closed_loop.state_space import MOST_DENSE_ORDER, Differentiated, reachable_basis
from epiloop.analysis.delays.equivalent import delayed_field, equivalent_field
from epiloop.analysis.equilibria import ComplexPairs, real_imaginary, sorted_eigenvalues
from epiloop.analysis.identifiability.problem import group_suffixes
from epiloop.analysis.linearization.operating_point import (
    EquilibriumKind,
    LinearizationPoint,
    at_equilibrium,
    lags_of_run,
    lags_on_day,
    on_day,
)
from epiloop.analysis.request import listed, load_with_parameters, with_outputs
from epiloop.analysis.vector_field import DelayedField, Leaves, VectorField
from epiloop.arguments import require
from epiloop.compiler.lowering.lags import LEAST_DELAY
from epiloop.compiler.lowering.scope import Scope
from epiloop.compiler.lowering.system import System, lower_scope
from epiloop.errors import ComputationError, InputError, suggest, warn
from epiloop.model.definition import POLICY, RESTRICTION, Model
from epiloop.model.delays import has_delays
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.build import ModelLike
from epiloop.result import Result

# Collocation needs a smooth past. A greater share of a fixed dwell time's people that it misses draws a warning.
_MOST_MISSED = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Linearization(Result, view="linearization"):
    """A model near one point: x' = drift + A x + B u and y = C x + D u, in deviations from that point.

    Time is in days. Policies are cut out, and hold the efforts that they have at the point.

    Attributes
    ----------
    model : str
        The model's name.
    point : str
        Where it was linearised, in words.
    A, B, C, D : ndarray
        The state, input, output and feedthrough matrices.
    dt : int
        0 if x' is dx/dt, and 1 in discrete time, where it is the next day's state.
    states, inputs, outputs : tuple of str
        The labels of x, u and y.
    x0, u0, y0 : ndarray
        Their values at the point.
    drift : ndarray
        The states' change a day at the point: zero at an equilibrium.
    eigenvalues : tuple of (float, float)
        The real and imaginary parts of A's eigenvalues, the dominant first.
    controllable, observable : bool
        Whether the inputs can move, and the outputs show, every direction of x.
    controllability_rank, observability_rank : int
        How many directions they do.
    uncontrollable_modes, unobservable_modes : tuple of (float, float)
        The eigenvalues of the other directions. A conserved total is an uncontrollable mode at 0, or at 1 in
        discrete time.
    """

    model: str
    point: str
    A: Floats
    B: Floats
    C: Floats
    D: Floats
    dt: int
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    x0: Floats
    u0: Floats
    y0: Floats
    drift: Floats
    eigenvalues: ComplexPairs
    controllable: bool
    observable: bool
    controllability_rank: int
    observability_rank: int
    uncontrollable_modes: ComplexPairs
    unobservable_modes: ComplexPairs

    def to_control(self) -> Any:
        """The plant as a `StateSpace` of python-control, which must be installed. Dots in labels become underscores."""
        try:
            control = import_module("control")
        except ImportError:
            raise ComputationError(
                "A022", "python-control is not installed", hint="pip install control"
            ) from None
        labels = {
            key: [each.replace(".", "_") for each in getattr(self, key)]
            for key in ("states", "inputs", "outputs")
        }
        return control.ss(self.A, self.B, self.C, self.D, self.dt, **labels)

    def __repr__(self) -> str:
        count = len(self.states)
        return (
            f"{self.model}, linearised {self.point}.\n"
            f"Of {count} directions of the state, the inputs move {self.controllability_rank} (the controllability "
            f"rank), and the outputs show {self.observability_rank} (the observability rank)."
        )


def linearize(
    model: ModelLike,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    equilibrium: EquilibriumKind | None = None,
    day: float | None = None,
    parameters: Mapping[str, object] | None = None,
    infected: Sequence[str] | None = None,
) -> Linearization:
    """Linearise a model at an equilibrium, or on a day of its run, and test controllability and observability.

    The derivatives are exact, by automatic differentiation. A lag or a fixed dwell time adds states, by Chebyshev
    collocation or, in discrete time, one for each day.

    Parameters
    ----------
    model : str, path, mapping or Model
        A catalog name, a model file or a model.
    inputs : sequence of str, optional
        The parameters that make up u. By default they are those that policies drive, or else the goal's controls,
        or else `restriction`. One that differs by group gives an input for each group.
    outputs : sequence of str, optional
        The names or expressions that make up y. By default they are what policies watch, or else the infected
        compartments. A flow stands for its rate, in people a day.
    equilibrium : {"endemic", "disease-free"}, optional
        By default it is the endemic one, under any policy, and the disease-free one if there is no other.
    day : float, optional
        Use the state, the rates and the efforts of this day of the model's run, in place of an equilibrium.
    parameters : mapping, optional
        Values that replace the model's own.
    infected : sequence of str, optional
        The infected compartments, in place of the model's list.

    Returns
    -------
    Linearization
        A, B, C and D with their labels. python-control takes them as `control.ss(A, B, C, D, dt)`.

    Examples
    --------
    >>> plant = epiloop.linearize("sirs", inputs=["beta"], outputs=["I"])
    >>> plant.states, plant.B.shape
    (('S', 'I', 'R'), (3, 1))
    >>> plant.controllability_rank, plant.observability_rank
    (2, 3)
    """
    if equilibrium not in (None, "endemic", "disease-free"):
        raise InputError("U001", f'equilibrium is "endemic" or "disease-free", not {equilibrium!r}')
    if day is not None and equilibrium:
        raise InputError("U001", "give an equilibrium or a day, not both")
    loaded, values = load_with_parameters(model, parameters, infected)
    running = VectorField(loaded, values)
    if has_delays(loaded):
        running = delayed_field(loaded, values)
        loaded = running.model
    if len(running.variables) * loaded.groups > MOST_DENSE_ORDER:
        raise InputError(
            "A022",
            f"the model has over {MOST_DENSE_ORDER:,} states in all, too many for dense matrices in memory",
        )
    names = _input_names(loaded, inputs)
    texts = listed(outputs or (() if loaded.policies else loaded.infected or loaded.compartments))
    extended, asked = with_outputs(loaded, texts)
    if day is None:
        resting = equivalent_field(running) if isinstance(running, DelayedField) else running
        resting.check_guards(resting.initial())
        point = at_equilibrium(running, resting, equilibrium)
    else:
        require("day", day, 0, 1e6, whole=loaded.discrete)
        point = on_day(running, float(day))
    return _linearization(extended, values, point, names, dict(zip(texts, asked, strict=True)))


def _input_names(model: Model, given: Sequence[str] | None) -> tuple[str, ...]:
    driven = [name for policy in model.policies for name in policy.driven]
    names = listed(given or driven or list(model.goal.controls if model.goal else ()) or [RESTRICTION])
    known = [name for name in model.parameters if not name.startswith(POLICY)]
    for name in names:
        if name not in known:
            raise InputError("M012", f'the input "{name}" is not a parameter', hint=suggest(str(name), known))
    return names


class _PerturbedScope(Scope):
    """Adds an input of zero to each of some parameters, after all changes and policies, to differentiate by."""

    def __init__(self, model: Model, names: Sequence[str], held: Mapping[str, Floats]) -> None:
        self.perturbed = names
        self.held = held
        self.deviations: dict[str, int] = {}
        super().__init__(model, has_delays(model))

    def _define(self, name: str) -> int:
        node = self.input(self.held[name]) if name in self.held else super()._define(name)
        if name not in self.perturbed:
            return node
        self.deviations[name] = self.input(np.zeros(self.model.groups) if self.graph[node].grouped else 0.0)
        return self.graph.add("+", node, self.deviations[name])


class _Jacobian(NamedTuple):
    """That of the states' rates and the outputs, by the states and the inputs.

    `values` are those of the rates, the outputs and the inputs. Delays add states, the `past`, after the model's own.
    """

    matrix: Floats
    values: Floats
    past: Mapping[str, float] = {}
    words: str = ""


def _with_delays(
    system: System,
    others: list[int],
    outputs: int,
    deviations: Mapping[str, int],
    known: Leaves,
    history: History | None,
) -> _Jacobian:
    """Each delay is some states: what it carries, at the Chebyshev points of its length."""
    graph = system.graph
    for name, leaf in deviations.items():
        if graph.uses([lag.delay for lag in system.lags], [leaf]):
            raise InputError("A022", f'"{name}" sets the length of a delay, so it cannot be an input')
    present = {
        lag.leaf: graph.add("where", graph.add("<", graph.const(LEAST_DELAY), lag.delay), lag.leaf, lag.value)
        for lag in system.lags
        if lag.leaf is not None and lag.state is None
    }
    others = graph.substitute(others, present)
    linear = DelayJacobian(system, others[:outputs], list(deviations.values()))(known, history)
    matrix, cells, resolved = linear.collocated(MORE_POINTS)
    suffixes = group_suffixes(system.model)
    past: dict[str, float] = {}
    for cell in cells:
        lag = system.lags[cell.lag]
        assert lag.leaf is not None
        name = graph[lag.leaf].data[2] if lag.state is None else f"{system.labels[lag.state]} by time in it"
        name += suffixes[cell.group] * lag.grouped
        # One text is two lags where it is read before and after a change.
        while f"{name}, point 1" in past:
            name += "'"
        past |= {f"{name}, point {at}": value for at, value in enumerate(cell.values.tolist(), 1)}
    rates = system.rates[: len(system.states)]
    values = Differentiated(graph, rates, others, [], system.model.groups).values(linear.known)[0]
    values = np.insert(values, len(linear.rates), [change for cell in cells for change in cell.drift])
    worst = max(cells, key=lambda cell: cell.missed, default=None)
    if history and worst and worst.missed > _MOST_MISSED:
        name = system.labels[system.lags[worst.lag].state or 0]
        warn(
            f'entries to "{name}" jumped within the last stay, so its points miscount its people by '
            f"{worst.missed:.0%}; a later day may be more exact"
        )
    words = f", with its delays resolved up to {resolved:.3g} radians a day" if np.isfinite(resolved) else ""
    return _Jacobian(matrix, values, past, words)


class _Lowered(NamedTuple):
    scope: _PerturbedScope
    system: System
    inputs: dict[str, int]
    outputs: dict[str, int]


def _lowered(
    model: Model, names: Sequence[str], asked: Mapping[str, str], held: Mapping[str, Floats]
) -> _Lowered:
    scope = _PerturbedScope(model, names, held)
    inputs = {name: scope.name(name) for name in names}
    outputs = {text: scope.with_daily_lags(scope.name(name)) for text, name in asked.items()}
    # A system has the lags of what it reports.
    system = lower_scope(scope, tuple(asked.values()) if scope.delays else (), model.discrete)
    return _Lowered(scope, system, inputs, outputs)


def _linearization(
    model: Model,
    values: Mapping[str, Floats],
    point: LinearizationPoint,
    names: Sequence[str],
    asked: Mapping[str, str],
) -> Linearization:
    scope, system, inputs, outputs = _lowered(model, names, asked, point.held)
    graph = scope.graph
    for policy, loop in () if asked else zip(model.policies, system.loops, strict=False):
        several = f" ({policy_name(model, policy)})" * (len(model.policies) > 1)
        outputs[next(iter(policy.watched)) + several] = loop.watch
    rates = {count: system.dynamics.people(scope, name) for name, count in scope.counts.items()}
    others = graph.substitute(graph.substitute([*outputs.values(), *inputs.values()], rates), system.size)
    derivatives = graph.substitute(system.dynamics.derivatives, system.size)
    deviations = {name: scope.deviations[name] for name in names}

    known: Leaves = {each.node: values.get(each.name or "", each.default) for each in scope.inputs}
    begins = [policy.prefix + "at" for policy in model.policies if point.in_force]
    known |= {each.node: -np.inf for each in scope.inputs if each.name in begins}
    known |= dict.fromkeys((graph.time, graph.side), point.day)
    known |= dict.fromkeys((loop.signal for loop in system.loops), 0.0)
    resting = (DelayedField if scope.delays else VectorField)(model, values, efforts=point.efforts)
    for loop, same in zip([each for each in system.loops if each.policy], resting.system.loops, strict=False):
        known[loop.signal] = resting.fixed[same.signal]
    known |= {leaf: row[None] for leaf, row in zip(scope.variables, point.states, strict=True)}
    if scope.delays:
        history = None
        if point.is_of_run:
            run = _lowered(model, names, asked, {}).system  # in which a rule in Python still acts
            leaves = [lag.leaf for lag in system.lags if lag.leaf is not None]
            known |= dict(zip(leaves, lags_on_day(run, values, point.day), strict=True))
            history = partial(lags_of_run, run, values, point.day)
        found = _with_delays(system, others, len(outputs), deviations, known, history)
    else:
        leaves = [*scope.variables, *deviations.values()]
        nodes = Differentiated(graph, derivatives, others, leaves, model.groups)
        found = _Jacobian(nodes.jacobian(known)[0], nodes.values(known)[0])

    def labelled(named: Mapping[str, int]) -> tuple[str, ...]:
        suffixes = group_suffixes(model)
        return tuple(
            name + each
            for name, node in named.items()
            for each in (suffixes if graph[node].grouped else [""])
        )

    states = (*labelled(dict(zip(system.labels, scope.variables, strict=True))), *found.past)
    shown = labelled(dict(zip(outputs, others, strict=False)))
    size = len(states)
    # The trace of infection that picks a branch at the disease-free state is no part of the result.
    at_point, jacobian, x0 = (
        np.where(np.abs(each) < 1e-80, 0.0, each)
        for each in (found.values, found.matrix, np.append(point.states, list(found.past.values())))
    )
    if not np.isfinite(jacobian).all():
        raise InputError("A022", f"the model has no derivative {point.words}", hint="Try another day.")
    (A, B), (C, D) = (np.hsplit(rows, [size]) for rows in np.vsplit(jacobian[: size + len(shown)], [size]))
    read = [*derivatives, *others[: len(outputs)], *(lag.value for lag in system.lags)]
    for name, leaf in scope.deviations.items():
        if not graph.uses(read, [leaf]):
            warn(f'no flow and no output depends on the input "{name}"')
    reached, hidden = _hidden_modes(A, B, model.discrete)
    seen, unseen = _hidden_modes(A.T, C.T, model.discrete)
    drift, y0, u0 = np.split(at_point, [size, size + len(shown)])
    return Linearization(
        model=model.name,
        point=point.words + found.words,
        A=A + model.discrete * np.eye(size),
        B=B,
        C=C,
        D=D,
        dt=int(model.discrete),
        states=states,
        inputs=labelled(inputs),
        outputs=shown,
        x0=x0,
        u0=u0,
        y0=y0,
        drift=drift,
        eigenvalues=_eigenvalues(A, A, model.discrete),
        controllable=reached == size,
        observable=seen == size,
        controllability_rank=reached,
        observability_rank=seen,
        uncontrollable_modes=hidden,
        unobservable_modes=unseen,
    )


def _eigenvalues(block: Floats, A: Floats, discrete: bool) -> ComplexPairs:
    """Of a block of A, with what is zero but for rounding as zero."""
    values = np.linalg.eigvals(block)
    values[np.abs(values) < 1e-13 * np.abs(A).max()] = 0
    return real_imaginary(sorted_eigenvalues(values, discrete))


def _hidden_modes(A: Floats, B: Floats, discrete: bool) -> tuple[int, ComplexPairs]:
    """The rank of the controllability matrix, and the eigenvalues outside its range (Kalman's decomposition)."""
    basis = reachable_basis(A, B)
    rest = linalg.null_space(basis.T) if basis.size else np.eye(len(A))
    return basis.shape[1], _eigenvalues(rest.T @ A @ rest, A, discrete)
