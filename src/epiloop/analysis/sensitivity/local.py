"""How R0 and the eigenvalues answer to each parameter."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epiloop import progress
from epiloop.analysis.disease_free import disease_free
from epiloop.analysis.equilibria import ordered
from epiloop.analysis.next_generation import linearised
from epiloop.analysis.parameters import in_force
from epiloop.analysis.request import listed
from epiloop.analysis.threshold import basic_reproduction
from epiloop.analysis.vector_field import VectorField
from epiloop.errors import InputError
from epiloop.model.checks import check_range
from epiloop.model.definition import RESTRICTION, Change, Parameter
from epiloop.model.expressions.tree import Floats, Name, Number
from epiloop.model.loading.overrides import apply, resolve, setting
from epiloop.model.sections.values import is_number

Ranges = Mapping[str, Sequence[float] | None] | Sequence[str]

_STEP = 1e-5
_MOST_LOCI = 60


@dataclass(frozen=True, eq=False)
class Locus:
    """One parameter over a range. `critical` has each value at which R0 crosses 1.

    `eigenvalues` of the infected block are over (value, eigenvalue, real and imaginary part), the leading first.
    """

    values: Floats
    R0: Floats
    growth_rate: Floats
    critical: tuple[float, ...]
    eigenvalues: Floats | None
    present: float | None = field(default=None, repr=False)


def elasticities(snapshot: VectorField, number: float) -> dict[str, float]:
    """The percent change in R0 for 1% more of each parameter that has an effect, the strongest first."""
    model = snapshot.model
    day = float(snapshot.time)
    names = [name for name, value in in_force(snapshot).items() if value.any()]
    if not (names and 0 < number < math.inf):
        return {}
    # A last change scales whatever value is in force, and all that is derived from it follows.
    dials = {name: Name(f"(dial {at})") for at, name in enumerate(names)}
    scaling = (Change(Number(0.0), Number(day), scale=dials), Change(Number(day), scale=dials))
    parameters = {**model.parameters, **{dial.name: Parameter(Number(1.0)) for dial in dials.values()}}
    dialled = dataclasses.replace(model, parameters=parameters, changes=(*model.changes, *scaling))
    # Downwards only, because a share of 1 cannot rise.
    turns = 1 - _STEP * np.kron(np.eye(len(names)), [1, 2])
    values = {**snapshot.values, **{dial.name: row for dial, row in zip(dials.values(), turns, strict=True)}}
    near, far = (basic_reproduction(dialled, values, day)[0] / number).reshape(-1, 2).T
    slopes = np.round((3 - 4 * near + far) / (2 * _STEP), 7)
    found = [(name, slope) for name, slope in zip(names, slopes.tolist(), strict=True) if abs(slope) > 1e-6]
    return dict(sorted(found, key=lambda each: -abs(each[1])))


def ranges(snapshot: VectorField, vary: Ranges, narrow: bool) -> dict[str, tuple[float, float]]:
    """Each name's range. Unstated, it is 0 to three times the value or, if `narrow`, what is plausible."""
    model = snapshot.model
    asked = dict(vary) if isinstance(vary, Mapping) else dict.fromkeys(listed(vary))
    present = {name: float(value[0]) for name, value in in_force(snapshot).items() if len(value) == 1}
    if "all" in asked and "all" not in model.parameters:
        del asked["all"]
        plain = [
            name for name in present if isinstance(model.parameters[name].value, Number) and present[name]
        ]
        asked = dict.fromkeys(plain) | asked
    found = {}
    for spelt, given in asked.items():
        name = resolve(model, spelt)
        declared = setting(model, name)
        value = present.get(name)
        if given is not None:
            if not (
                np.ndim(given) == 1
                and len(given) == 2
                and all(map(is_number, given))
                and -math.inf < given[0] < given[1] < math.inf
            ):
                raise InputError("U001", f'the range of "{spelt}" needs two numbers, the lower first')
            check_range(name, np.array(given, dtype=float), declared.range)
            found[name] = (float(given[0]), float(given[1]))
        elif narrow and declared.plausible:
            found[name] = declared.plausible
        elif not narrow and (declared.range == (0, 1) or name.partition(".")[0] == RESTRICTION):
            found[name] = (0.0, 1.0)
        elif value:
            low, high = sorted((0.75 * value, 1.25 * value) if narrow else (0.0, 3 * value))
            found[name] = (max(low, declared.range[0]), min(high, declared.range[1]))
        else:
            raise InputError("U001", f'"{spelt}" needs a range', hint=f"Write it like {spelt}=0:1.")
    return found


def loci(snapshot: VectorField, spans: Mapping[str, tuple[float, float]]) -> dict[str, Locus]:
    present = in_force(snapshot)
    found = {}
    for done, (name, span) in enumerate(spans.items()):
        progress.report("varying parameters", done, len(spans))
        value = present.get(name, np.empty(0))
        found[name] = _locus(snapshot, name, span, float(value[0]) if len(value) == 1 else None)
    return found


def _locus(snapshot: VectorField, name: str, span: tuple[float, float], present: float | None) -> Locus:
    size = len(snapshot.infected) * snapshot.model.groups
    day = snapshot.time
    values = np.linspace(*span, 121 if size <= _MOST_LOCI else 11)
    model, _ = apply(snapshot.model, {name: values})

    def at(value: Any) -> dict[str, Floats]:
        return {**snapshot.values, name: np.asarray(value)}

    numbers, growth = basic_reproduction(model, at(values), day)
    varied = VectorField(model, at(values), day)
    states = disease_free(varied)[0]
    allowed = varied.within_guards(states) & varied.within_guards(varied.initial())
    numbers = np.where(allowed, numbers, np.nan)
    growth = np.where(allowed, growth, np.nan)
    signs = np.sign(np.where(np.abs(growth) < 1e-14, 0.0, growth))
    sided = np.flatnonzero(signs)
    critical = [
        brentq(
            lambda value: basic_reproduction(model, at(value), day)[1][0],
            values[left],
            values[right],
            xtol=1e-12 * (span[1] - span[0]),
        )
        for left, right in itertools.pairwise(sided)
        if signs[left] * signs[right] < 0
    ]
    eigenvalues = None
    if size <= _MOST_LOCI:
        new, moves = linearised(varied, states).dense()
        roots = np.full((len(values), size), complex(np.nan, np.nan))
        sound = ~np.isnan(growth)
        roots[sound] = ordered(np.linalg.eigvals((new - moves)[sound]), model.discrete)
        eigenvalues = np.stack([roots.real, roots.imag], axis=-1)
    return Locus(values, numbers, growth, tuple(critical), eigenvalues, present)
