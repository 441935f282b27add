"""`analyze`: everything that follows from a model's equations."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from epiloop import progress
from epiloop.analysis import wording
from epiloop.analysis.bifurcation.cycles import sustained_cycle
from epiloop.analysis.bifurcation.diagram import diagrams
from epiloop.analysis.closed_loop.deferred_run import defer_run
from epiloop.analysis.closed_loop.feedback import without_idle_policies
from epiloop.analysis.closed_loop.stability import closed_loop
from epiloop.analysis.delays.analysis import analyze_delayed
from epiloop.analysis.effective_r import initial_reproduction
from epiloop.analysis.eigenvalues import MOST_DENSE
from epiloop.analysis.equilibria import (
    MOST_UNKNOWNS,
    ComplexPairs,
    Equilibrium,
    endemic_equilibria,
    real_imaginary,
    sorted_eigenvalues,
)
from epiloop.analysis.herd_immunity import herd_immunity, herd_immunity_by_species
from epiloop.analysis.identifiability.observability import observability
from epiloop.analysis.identifiability.problem import group_suffixes
from epiloop.analysis.lyapunov.attraction import Attraction, attraction
from epiloop.analysis.lyapunov.candidate import check_candidate, states_read
from epiloop.analysis.lyapunov.certificate import Certificate
from epiloop.analysis.lyapunov.search import certify, epidemic_ends
from epiloop.analysis.outbreak import DAYS, MOST_STATES, outbreak, plans, run_states
from epiloop.analysis.periodic.floquet import periodic_threshold
from epiloop.analysis.periodic.period import LONGEST_PERIOD
from epiloop.analysis.request import listed, load_with_parameters
from epiloop.analysis.results import Analysis, CertificateKind, NextGeneration, Phase
from epiloop.analysis.sensitivity.local import Ranges, elasticities, loci, ranges
from epiloop.analysis.sensitivity.sobol import sobol_indices
from epiloop.analysis.strains import reproduction_by_strain
from epiloop.analysis.structure import structure
from epiloop.analysis.threshold import Threshold, basic_reproduction, threshold
from epiloop.analysis.vector_field import VectorField
from epiloop.arguments import require
from epiloop.errors import EpiloopError, InputError
from epiloop.model.delays import has_delays, refuse_delays
from epiloop.model.labels import labels_of
from epiloop.model.loading.build import ModelLike
from epiloop.model.loading.overrides import with_policy

_MOST_SHOWN = 60
_MOST_PHASES = 40


def analyze(
    model: ModelLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    infected: Sequence[str] | None = None,
    day: float = 0,
    days: int | None = None,
    period: float | None = None,
    vary: Ranges | None = None,
    sobol: str | None = None,
    samples: int = 1024,
    seed: int = 0,
    observe: Sequence[str] | None = None,
    known: Sequence[str] | None = None,
    lyapunov: str | None = None,
    certificate: CertificateKind | None = None,
) -> Analysis:
    """Find R0, the equilibria and their stability, and search for a Lyapunov function.

    R0 is the spectral radius of the next-generation matrix at the disease-free equilibrium. With a policy, the
    closed loop is analysed too: its equilibrium, characteristic roots and stability margins, or its limit cycle.

    Parameters
    ----------
    model : str, path, mapping or Model
        A catalog name, a model file or a model.
    parameters : mapping, optional
        Values that replace the model's own, one for each name.
    infected : sequence of str, optional
        The infected compartments, in place of the model's list.
    day : float
        Rates have the values in force on this day, and a certificate covers every day from then on.
    days : int, optional
        The length of the runs, in days: by default 4,000, and 365 for `sobol`. Under an mpc policy, the default
        run is slow, and is made when `outbreak` is first read.
    period : float, optional
        The period of the rates in days, for the periodic R0. It is found by itself where it is plain from `sin`,
        `cos`, `mod` or a repeating change.
    vary : sequence of str, or mapping, optional
        Parameters for eigenvalue loci and bifurcations, or for `sobol`: names, or names mapped to (low, high).
        "all" takes each.
    sobol : str, optional
        The outcome whose Sobol indices are wanted: "R0", "growth_rate", or "peak(X)", "peak_day(X)", "final(X)"
        or "total(X)" of any expression X.
    samples : int
        The base sample size for `sobol`, which is rounded up to a power of two.
    seed : int
        The seed of those samples.
    observe : sequence of str, optional
        The measured outputs, as names or expressions, for observability and structural identifiability.
    known : sequence of str, optional
        The parameters that this test takes as known.
    lyapunov : str, optional
        Your own Lyapunov function, to certify or refute. `X_star` is compartment X at the equilibrium.
    certificate : {"extinction", "endemic", "local"}, optional
        Which certificate the result saves as JSON. By default it is that of `lyapunov`, or else "extinction".

    Returns
    -------
    Analysis
        R0, the equilibria, the elasticities, any certificate, and whatever else was asked for.

    References
    ----------
    van den Driessche and Watmough (2002). Reproduction numbers and sub-threshold endemic equilibria for
    compartmental models of disease transmission. Mathematical Biosciences 180, 29-48.

    Hermann and Krener (1977). Nonlinear controllability and observability. IEEE Transactions on Automatic
    Control 22(5), 728-740.

    Saltelli and others (2010). Variance based sensitivity analysis of model output. Design and estimator for the
    total sensitivity index. Computer Physics Communications 181(2), 259-270.

    Examples
    --------
    >>> result = epiloop.analyze("sir", parameters={"beta": 0.25, "gamma": 0.1})
    >>> round(result.R0, 6), round(result.herd_immunity, 6)
    (2.5, 0.6)
    """
    require("day", day, 0, 1e9)
    require("samples", samples, 16, 2**20, whole=True)
    require("seed", seed, 0, 2**32 - 2, whole=True)
    if days is not None:
        require("days", days, 1, 1e6, whole=True)
    if period is not None:
        require("period", period, 0.01, LONGEST_PERIOD)
    if certificate is not None and not (
        isinstance(certificate, str) and certificate in get_args(CertificateKind)
    ):
        raise InputError("U001", f"certificate must be one of {', '.join(get_args(CertificateKind))}")
    if known and not observe:
        raise InputError(
            "U001", "known parameters matter only to the rank test", hint="Name what is observed too."
        )
    loaded, values = load_with_parameters(model, parameters, infected)
    if has_delays(loaded):
        asked = {"vary": vary, "sobol": sobol, "identifiability": observe, "period": period}
        asked |= {"lyapunov": lyapunov, "certificate": certificate}
        for name in filter(asked.get, asked):
            refuse_delays(loaded, f"analyze with {name}")
        return analyze_delayed(loaded, values, float(day), _at_rest)
    vector_field = VectorField(loaded, values, float(day))
    found = threshold(vector_field, endless=bool(observe or sobol))
    if lyapunov is not None:
        states_read(vector_field, lyapunov)  # a mistake in it is reported before the work
    spans = ranges(vector_field, vary or (["all"] if sobol else []), narrow=bool(sobol))
    observed = observability(vector_field, listed(observe), listed(known or ())) if observe else None
    indices = (
        sobol_indices(vector_field, sobol, spans, int(days or 365), int(samples), int(seed))
        if sobol
        else None
    )

    progress.report("analysing", 0, 3)
    notes = wording.threshold_caveats(vector_field, found)
    periodic, caveats = periodic_threshold(vector_field, found.state, period)
    notes += caveats
    run = None
    deferred = None
    if plans(loaded) and not days and found.state.size <= MOST_STATES:
        deferred = defer_run(vector_field)
        notes.append(
            "The policy plans anew at each review, which is slow, so the run in JSON and in the figure stops on day "
            f"{deferred.short_days}. Give a number of days (--days) to get its peaks, its final size and any "
            "limit cycle."
        )
    elif days or found.state.size <= MOST_STATES:
        try:
            run = outbreak(vector_field, found, int(days or DAYS), whole=bool(days))
        except EpiloopError as error:
            notes.append(f"The run failed, so there is no final size and no peak: {error.message}.")
    else:
        notes.append(
            "The model is large, so it was not run. Give a number of days to get its peaks and final size."
        )
    progress.report("analysing", 1, 3)
    extinction, why_not = certificate_for(vector_field, found)
    ends = None if extinction else epidemic_ends(vector_field)
    progress.report("analysing", 2, 3)
    equilibria, search = _equilibria(vector_field, found, proved_none=bool(ends))
    attracting = Attraction() if extinction else attraction(vector_field, found, equilibria)
    varied = {} if sobol else loci(vector_field, spans)
    bifurcations, branches = diagrams(vector_field, varied)
    notes += wording.continuation_caveats(varied, branches)

    from epiloop.analysis.r0_formula import formula, matrix_formulas  # SymPy is slow to import

    growth = found.growth_rate
    small = found.subsystem.size <= MOST_DENSE
    finite = math.isfinite(found.R0)
    effective, first_growth = initial_reproduction(vector_field)
    result = Analysis(
        model=loaded.name,
        _labels=labels_of(loaded),
        day=float(day),
        verdict=(),
        R0=found.R0,
        formula=formula(vector_field, found) if finite and small else None,
        next_generation=_next_generation(vector_field, found) if finite else None,
        perron_vector=vector_field.by_compartment(
            found.perron_vector.reshape(-1, loaded.groups), vector_field.infected
        ),
        growth_rate=growth,
        growth_factor=math.exp(growth) if growth < 700 else math.inf,
        doubling_time=math.log(2) / growth if found.stable is False else None,
        halving_time=math.log(2) / -growth if growth < 0 and abs(found.R0 - 1) > 1e-11 else None,
        herd_immunity=herd_immunity(vector_field, found, vector_field.susceptible),
        herd_immunity_alone=herd_immunity_by_species(vector_field, found),
        phases=_phases(vector_field),
        elasticities=elasticities(vector_field, found.R0) if small else None,
        disease_free=_disease_free(vector_field, found),
        endemic=equilibria,
        search=search,
        certificate=extinction,
        why_no_certificate=why_not,
        epidemic_ends=ends,
        structure=structure(vector_field, without_idle_policies(vector_field)),
        outbreak=run,
        loci=varied,
        sobol=indices,
        observability=observed,
        notes=tuple(notes),
        _discrete=loaded.discrete,
        matrix_formulas=matrix_formulas(vector_field, found) if finite else None,
        endemic_certificate=attracting.endemic,
        why_no_endemic_certificate=attracting.why_not,
        regions_of_attraction=attracting.regions,
        lyapunov=None if lyapunov is None else check_candidate(vector_field, found, equilibria, lyapunov),
        cycle=sustained_cycle(vector_field, equilibria),
        bifurcations=bifurcations,
        diagrams=branches,
        _saved=certificate,
        effective_R=effective if math.isfinite(effective) else None,
        closed_loop=closed_loop(vector_field, ends=bool(extinction or ends), outbreak=run),
        R0_by_strain=reproduction_by_strain(vector_field, found),
        R0_periodic=periodic.R0 if periodic else None,
        periodic=periodic,
    )
    verdict = wording.verdict(result, vector_field, found.imports, first_growth)
    return dataclasses.replace(result, verdict=verdict, _deferred=deferred)


def certificate_for(vector_field: VectorField, found: Threshold) -> tuple[Certificate | None, str | None]:
    """A checked certificate from the vector field's day on, or else why there is none."""
    if found.imports:
        return None, f"infection keeps arriving through {wording.quoted_names(found.imports)}"
    certificate, why_not = certify(vector_field, found.state) if found.stable else (None, "R0 is not below 1")
    if certificate:
        return certificate, None
    last = float(vector_field.switch_days().max(initial=0.0))
    if last > vector_field.time and certify(dataclasses.replace(vector_field, time=last), found.state)[0]:
        why_not += f"; there is one from day {last:g} on, so ask about that day"
    return None, why_not


def _equilibria(
    vector_field: VectorField, found: Threshold, proved_none: bool
) -> tuple[tuple[Equilibrium, ...], str]:
    if proved_none:
        return (), "There is no endemic state, because every epidemic ends."
    if found.state.size > MOST_UNKNOWNS:
        return (), f"Endemic states were not searched for: the model has over {MOST_UNKNOWNS} states in all."
    running = vector_field
    if plans(
        vector_field.model
    ):  # these states are for the policy at rest, so its plans would only cost time
        running = dataclasses.replace(vector_field, model=with_policy(vector_field.model, None))
    try:
        guesses = run_states(running, np.array([0.0, 100.0, 1000.0]))[0][1:]
    except EpiloopError:
        guesses = found.state[:0]
    start = vector_field.initial()[0] if not found.at_rest else found.state[0]
    equilibria, starts, continuum = endemic_equilibria(vector_field, start, guesses)
    return tuple(equilibria), wording.search(len(equilibria), starts, continuum)


def _at_rest(
    vector_field: VectorField, found: Threshold
) -> tuple[NextGeneration | None, tuple[Phase, ...], tuple[Equilibrium, ...], str]:
    """What a model with delays shares with its equivalent without them."""
    equilibria, search = _equilibria(vector_field, found, proved_none=False)
    return _next_generation(vector_field, found), _phases(vector_field), equilibria, search


def _disease_free(vector_field: VectorField, found: Threshold) -> Equilibrium:
    eigenvalues: ComplexPairs = ()
    if found.subsystem.size <= MOST_DENSE:
        (F,), (V,) = found.subsystem.dense()
        eigenvalues = real_imaginary(
            sorted_eigenvalues(np.linalg.eigvals(F - V), vector_field.model.discrete)
        )
    return Equilibrium(vector_field.by_compartment(found.state[0]), found.stable, eigenvalues)


def _next_generation(vector_field: VectorField, found: Threshold) -> NextGeneration | None:
    if found.subsystem.size > _MOST_SHOWN:
        return None
    (F,), (V,) = found.subsystem.dense()
    groups = group_suffixes(vector_field.model)
    labels = tuple(vector_field.labels[at] + group for at in vector_field.infected for group in groups)
    return NextGeneration(labels, F, V, np.linalg.solve(V.T, F.T).T + 0.0)


def _phases(vector_field: VectorField) -> tuple[Phase, ...]:
    days = np.union1d([0.0], [day for day in vector_field.switch_days(repeating=False) if day > 0])
    if not 1 < len(days) <= _MOST_PHASES:
        return ()
    # Just after each day, because a test such as t > 20 does not yet hold on day 20.
    numbers = basic_reproduction(vector_field.model, vector_field.values, np.nextafter(days, np.inf))[0]
    changed = np.append(True, ~np.isclose(numbers[1:], numbers[:-1], rtol=1e-9, equal_nan=True))
    phases = tuple(
        Phase(*each) for each in zip(days[changed].tolist(), numbers[changed].tolist(), strict=True)
    )
    return phases if len(phases) > 1 else ()
