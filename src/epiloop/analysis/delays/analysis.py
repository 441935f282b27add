"""The analysis of a model with delays: that of its equivalent without them, less all that the delays alter."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from epiloop.analysis import wording
from epiloop.analysis.closed_loop.feedback import without_idle_policies
from epiloop.analysis.closed_loop.stability import closed_loop
from epiloop.analysis.closed_loop.state_space import Complexes
from epiloop.analysis.delays.equivalent import delayed_field, equivalent_field, refusal
from epiloop.analysis.delays.spectrum import characteristic_roots
from epiloop.analysis.eigenvalues import MOST_DENSE
from epiloop.analysis.equilibria import Equilibrium, real_imaginary, sorted_eigenvalues
from epiloop.analysis.herd_immunity import herd_immunity, herd_immunity_by_species
from epiloop.analysis.next_generation import with_trace
from epiloop.analysis.outbreak import plans
from epiloop.analysis.results import Analysis, NextGeneration, Phase
from epiloop.analysis.sensitivity.local import elasticities
from epiloop.analysis.strains import reproduction_by_strain
from epiloop.analysis.structure import structure
from epiloop.analysis.threshold import Threshold, threshold
from epiloop.analysis.vector_field import DelayedField, VectorField
from epiloop.compiler.ir.derivatives import DenseJacobian
from epiloop.errors import ComputationError, InputError
from epiloop.model.definition import Model
from epiloop.model.delays import refuse_delays
from epiloop.model.expressions.tree import Floats
from epiloop.model.labels import labels_of

_AtRest = Callable[
    [VectorField, Threshold], tuple[NextGeneration | None, tuple[Phase, ...], tuple[Equilibrium, ...], str]
]

_MOST_ROOTS = 12
_NOTE = (
    "The model has delays. Growth and stability come from the roots of its characteristic equation. "
    "For its run, use simulate."
)


def analyze_delayed(model: Model, values: Mapping[str, Floats], day: float, at_rest: _AtRest) -> Analysis:
    """`at_rest` gives the next-generation matrix, the phases, and the endemic equilibria with their search."""
    if plans(model):
        refuse_delays(model, "an mpc policy")
    delayed = delayed_field(model, values, day)
    field = equivalent_field(delayed)
    try:
        found = threshold(field)
    except InputError as error:
        if error.code != "A005":
            raise
        raise refusal(model, error.message) from None

    from epiloop.analysis.r0_formula import formula  # SymPy is slow to import

    next_generation, phases, endemic, search = at_rest(field, found)
    is_small = found.subsystem.size <= MOST_DENSE
    without_infection = Equilibrium(field.by_compartment(found.state[0]), None, ())
    disease_free = _classified(
        delayed, without_infection, with_trace(field, found.state)[0], field.infected, 0
    )
    growth = float(_exponents(np.array([complex(*disease_free.eigenvalues[0])]), model.discrete)[0].real)
    result = Analysis(
        model=model.name,
        _labels=labels_of(model),
        day=day,
        verdict=(),
        R0=found.R0,
        formula=formula(field, found) if is_small else None,
        next_generation=next_generation,
        perron_vector=field.by_compartment(found.perron_vector.reshape(-1, model.groups), field.infected),
        growth_rate=growth,
        growth_factor=math.exp(growth) if growth < 700 else math.inf,
        doubling_time=math.log(2) / growth if disease_free.stable is False and growth > 0 else None,
        halving_time=math.log(2) / -growth if disease_free.stable else None,
        herd_immunity=herd_immunity(field, found, field.susceptible),
        herd_immunity_alone=herd_immunity_by_species(field, found),
        R0_by_strain=reproduction_by_strain(field, found),
        phases=phases,
        elasticities=elasticities(field, found.R0) if is_small else None,
        disease_free=dataclasses.replace(
            disease_free,
            stable=None if found.imports and disease_free.stable else disease_free.stable,
            period=None,
        ),
        endemic=tuple(_endemic(delayed, field, each) for each in endemic),
        search=search,
        certificate=None,
        why_no_certificate="the Lyapunov functions that are tried do not cover delays",
        epidemic_ends=None,
        structure=dataclasses.replace(structure(field, without_idle_policies(field)), non_negative=None),
        outbreak=None,
        loci={},
        sobol=None,
        observability=None,
        notes=(*wording.threshold_caveats(field, found), _NOTE),
        _discrete=model.discrete,
        closed_loop=closed_loop(delayed, equivalent=field),
    )
    return dataclasses.replace(result, verdict=wording.verdict(result, field, found.imports, growth))


def _endemic(delayed: DelayedField, field: VectorField, plain: Equilibrium) -> Equilibrium:
    if not plain.eigenvalues:
        return plain
    state = _by_stage(field, plain)
    # The equivalent has an eigenvalue for each direction that no conservation law holds still.
    return _classified(delayed, plain, state, range(len(state)), state.size - len(plain.eigenvalues))


def _by_stage(field: VectorField, equilibrium: Equilibrium) -> Floats:
    """The state over (stage, group). Given each compartment's total, the equations of its stages are linear."""
    names = [name for name, _ in field.system.states]
    groups = field.model.groups
    # No rate reads an accumulator that grows without end.
    totals = [np.nan_to_num(np.ravel(equilibrium.state[name]), posinf=0.0, neginf=0.0) for name in names]
    state = np.array([total / names.count(name) for name, total in zip(names, totals, strict=True)])
    staged = [at for at, name in enumerate(names) if names.count(name) > 1]
    if not staged:
        return state
    rates = [field.right_hand_side[at] for at in staged]
    known = field.known(state[None])
    (jacobian,) = DenseJacobian(field.system.graph, rates, [field.variables[at] for at in staged], groups)(
        known
    )
    sums = np.kron([[names[at] == names[other] for other in staged] for at in staged], np.eye(groups))
    wanted = np.r_[-field.evaluate(rates, known).ravel(), np.zeros(len(sums))]
    state[staged] += np.linalg.lstsq(np.vstack([jacobian, sums]), wanted)[0].reshape(-1, groups)
    return state


def _exponents(eigenvalues: Complexes, discrete: bool) -> Complexes:
    """The s of each mode exp(s t). In discrete time, an eigenvalue is a day's multiplier."""
    return np.log(np.where(eigenvalues == 0, math.ulp(0.0), eigenvalues)) if discrete else eigenvalues


def _classified(
    delayed: DelayedField, plain: Equilibrium, state: Floats, kept: list[int] | range, conserved: int
) -> Equilibrium:
    """The equilibrium with the stability that it has under the delays. Each `conserved` total is a root at zero."""
    found, doubtful = characteristic_roots(delayed, state, kept)
    discrete = delayed.model.discrete
    roots = sorted_eigenvalues(found[np.argsort(np.abs(found))[conserved:]], discrete)[:_MOST_ROOTS]
    if not len(roots):
        raise ComputationError("A006", "the roots of the characteristic equation did not converge")
    exponents = _exponents(roots.astype(complex), discrete)
    margin = exponents[0].real
    is_undecided = abs(margin) < 1e-10 or (margin < 0 and (doubtful.real > 0).any())
    frequencies = [abs(root.imag) for root in exponents[:3] if abs(root.imag) > 1e-7]
    period = math.tau / float(frequencies[0]) if frequencies else None
    return Equilibrium(plain.state, None if is_undecided else bool(margin < 0), real_imaginary(roots), period)
