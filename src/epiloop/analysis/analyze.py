"""`analyze`: everything that follows from a model's equations."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiloop import progress
from epiloop.analysis import wording
from epiloop.analysis.effective_r import at_start
from epiloop.analysis.eigenvalues import MOST_DENSE
from epiloop.analysis.equilibria import MOST_UNKNOWNS, Equilibrium, endemic, ordered, pairs
from epiloop.analysis.herd_immunity import by_kind, herd_immunity
from epiloop.analysis.identifiability.observability import observability
from epiloop.analysis.identifiability.problem import group_suffixes
from epiloop.analysis.lyapunov.certificate import Certificate
from epiloop.analysis.lyapunov.search import certify, epidemic_ends
from epiloop.analysis.outbreak import DAYS, MOST_STATES, outbreak, run_states
from epiloop.analysis.request import listed, prepared
from epiloop.analysis.results import Analysis, NextGeneration, Phase
from epiloop.analysis.sensitivity.local import Ranges, elasticities, loci, ranges
from epiloop.analysis.sensitivity.sobol import sobol_indices
from epiloop.analysis.structure import structure
from epiloop.analysis.threshold import Threshold, basic_reproduction, threshold
from epiloop.analysis.vector_field import VectorField
from epiloop.arguments import require
from epiloop.errors import EpiloopError, InputError
from epiloop.model.loading.build import ModelLike

_MOST_SHOWN = 60
_MOST_PHASES = 40


def analyze(
    model: ModelLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    infected: Sequence[str] | None = None,
    day: float = 0,
    days: int | None = None,
    vary: Ranges | None = None,
    sobol: str | None = None,
    samples: int = 1024,
    seed: int = 0,
    observe: Sequence[str] | None = None,
    known: Sequence[str] | None = None,
) -> Analysis:
    """Find R0, the equilibria and their stability, and try to prove that the infection dies out.

    Rates have the values in force on `day`, and a certificate covers every day from then on. `days` is the length
    of the runs. `infected` replaces the model's own list.
    `vary` names parameters, or maps them to (low, high), for eigenvalue loci and critical values; "all" takes each.
    `sobol` names an outcome, such as "R0" or "peak(I)", whose variance is shared out among those parameters.
    `observe` lists names or expressions, and asks which states and parameters they determine, given that the
    parameters in `known` are known.
    """
    require("day", day, 0, 1e9)
    require("samples", samples, 16, 2**20, whole=True)
    require("seed", seed, 0, 2**32 - 2, whole=True)
    if days is not None:
        require("days", days, 1, 1e6, whole=True)
    if known and not observe:
        raise InputError(
            "U001", "known parameters matter only to the rank test", hint="Name what is observed too."
        )
    loaded, values = prepared(model, parameters, infected)
    snapshot = VectorField(loaded, values, float(day))
    found = threshold(snapshot, endless=bool(observe or sobol))
    spans = ranges(snapshot, vary or (["all"] if sobol else []), narrow=bool(sobol))
    observed = observability(snapshot, listed(observe), listed(known or ())) if observe else None
    indices = (
        sobol_indices(snapshot, sobol, spans, int(days or 365), int(samples), int(seed)) if sobol else None
    )

    progress.report("analysing", 0, 3)
    notes = wording.caveats(snapshot, found)
    run = None
    if days or found.state.size <= MOST_STATES:
        try:
            run = outbreak(snapshot, found, int(days or DAYS), whole=bool(days))
        except EpiloopError as error:
            notes.append(f"The run failed, so there is no final size and no peak: {error.message}.")
    else:
        notes.append(
            "The model is large, so it was not run. Give a number of days to get its peaks and final size."
        )
    progress.report("analysing", 1, 3)
    certificate, why_not = certificate_for(snapshot, found)
    ends = None if certificate else epidemic_ends(snapshot)
    progress.report("analysing", 2, 3)
    equilibria, search = _equilibria(snapshot, found, proved_none=bool(ends))

    from epiloop.analysis.r0_formula import formula  # SymPy is slow to import

    number = found.R0
    growth = found.growth_rate
    small = found.block.size <= MOST_DENSE
    finite = math.isfinite(number)
    effective, first_growth = at_start(snapshot)
    result = Analysis(
        model=loaded.name,
        day=float(day),
        verdict=(),
        R0=number,
        formula=formula(snapshot, found) if finite and small else None,
        next_generation=_next_generation(snapshot, found) if finite else None,
        perron_vector=snapshot.by_compartment(found.shares.reshape(-1, loaded.groups), snapshot.infected),
        growth_rate=growth,
        growth_factor=math.exp(growth) if growth < 700 else math.inf,
        doubling_time=math.log(2) / growth if found.stable is False else None,
        halving_time=math.log(2) / -growth if growth < 0 and abs(number - 1) > 1e-11 else None,
        herd_immunity=herd_immunity(snapshot, found, snapshot.susceptible),
        herd_immunity_alone=by_kind(snapshot, found),
        phases=_phases(snapshot),
        elasticities=elasticities(snapshot, number) if small else None,
        disease_free=_disease_free(snapshot, found),
        endemic=equilibria,
        search=search,
        certificate=certificate,
        why_no_certificate=why_not,
        epidemic_ends=ends,
        structure=structure(snapshot),
        outbreak=run,
        loci=loci(snapshot, spans) if not sobol else {},
        sobol=indices,
        observability=observed,
        notes=tuple(notes),
        _discrete=loaded.discrete,
        effective_R=effective if math.isfinite(effective) else None,
    )
    return dataclasses.replace(result, verdict=wording.verdict(result, snapshot, found.imports, first_growth))


def certificate_for(snapshot: VectorField, found: Threshold) -> tuple[Certificate | None, str | None]:
    """A checked certificate from the snapshot's day on, or else why there is none."""
    if found.imports:
        return None, f"infection keeps arriving through {wording.quoted(found.imports)}"
    if found.stable:
        certificate, why_not = certify(snapshot, found.state)
        if certificate:
            return certificate, None
    else:
        why_not = "R0 is not below 1"
    last = float(snapshot.switch_days().max(initial=0.0))
    if last > snapshot.time and certify(dataclasses.replace(snapshot, time=last), found.state)[0]:
        why_not += f"; there is one from day {last:g} on, so ask about that day"
    return None, why_not


def _equilibria(
    snapshot: VectorField, found: Threshold, proved_none: bool
) -> tuple[tuple[Equilibrium, ...], str]:
    if proved_none:
        return (), "There is no endemic state, because every epidemic ends."
    if found.state.size > MOST_UNKNOWNS:
        return (), f"Endemic states were not searched for: the model has over {MOST_UNKNOWNS} states in all."
    try:
        guesses = run_states(snapshot, np.array([0.0, 100.0, 1000.0]))[0][1:]
    except EpiloopError:
        guesses = found.state[:0]
    start = snapshot.initial()[0] if not found.at_rest else found.state[0]
    equilibria, starts, continuum = endemic(snapshot, start, guesses)
    return tuple(equilibria), wording.search(len(equilibria), starts, continuum)


def _disease_free(snapshot: VectorField, found: Threshold) -> Equilibrium:
    eigenvalues = []
    if found.block.size <= MOST_DENSE:
        (new,), (moves,) = found.block.dense()
        eigenvalues = ordered(np.linalg.eigvals(new - moves), snapshot.model.discrete)
    return Equilibrium(snapshot.by_compartment(found.state[0]), found.stable, pairs(eigenvalues))


def _next_generation(snapshot: VectorField, found: Threshold) -> NextGeneration | None:
    if found.block.size > _MOST_SHOWN:
        return None
    (new,), (moves,) = found.block.dense()
    groups = group_suffixes(snapshot.model)
    labels = tuple(snapshot.labels[at] + group for at in snapshot.infected for group in groups)
    return NextGeneration(labels, new, moves, np.linalg.solve(moves.T, new.T).T + 0.0)


def _phases(snapshot: VectorField) -> tuple[Phase, ...]:
    days = np.union1d([0.0], [day for day in snapshot.switch_days() if day > 0])
    if not 1 < len(days) <= _MOST_PHASES:
        return ()
    # Just after each day, because a test such as t > 20 does not yet hold on day 20.
    numbers = basic_reproduction(snapshot.model, snapshot.values, np.nextafter(days, np.inf))[0]
    changed = np.append(True, ~np.isclose(numbers[1:], numbers[:-1], rtol=1e-9, equal_nan=True))
    phases = tuple(
        Phase(*each) for each in zip(days[changed].tolist(), numbers[changed].tolist(), strict=True)
    )
    return phases if len(phases) > 1 else ()
