"""`stabilize`: the cheapest constant controls that make the infection die out, and feedback that relaxes them."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from epiloop.analysis.effective_r import at_start
from epiloop.analysis.lyapunov.certificate import Certificate
from epiloop.analysis.persistence import fate
from epiloop.analysis.threshold import threshold
from epiloop.analysis.vector_field import VectorField
from epiloop.analysis.wording import differs, rounded
from epiloop.arguments import require
from epiloop.control.inputs import ControlInputs
from epiloop.control.optimal.interrupts import interruptible
from epiloop.control.robustness.uncertainty import bounds
from epiloop.control.stabilization.decay_rate import Base
from epiloop.control.stabilization.design import Designer
from epiloop.control.stabilization.validation import Candidate, tightened
from epiloop.errors import InputError, warn
from epiloop.model.checks import check_model
from epiloop.model.definition import RESTRICTION, Model
from epiloop.model.expressions.printer import as_text
from epiloop.model.loading.build import ModelLike, load
from epiloop.model.loading.overrides import given_values, with_given
from epiloop.model.sections.goal import read_goal
from epiloop.model.toml.schema import GoalTable, validated
from epiloop.result import Result

# The least rate of decay that is designed for. On the threshold itself nothing can be proved.
LEAST_RATE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class StabilizingDesign(Result, view="stabilization"):
    """Constant `controls`: a number each, or one for each group. `scenario` is the model with them.

    When the rate is not `feasible`, they are those with the lowest growth. Nor is a design under which the model's
    own run stays infected: `dies_out` is False then, and None if no run was made. `growth_rate`, which is that of
    the worst day, and `R0` come from the analysis of `scenario`, not from the solver. `effective_R` is that of the
    population of day 0, without the controls.

    `feedback` has the controls for each share of the susceptibles
    that is left, with the growth rate then, and `feedback_scenario` is the model that follows it.
    """

    model: str
    feasible: bool
    controls: Mapping[str, float | Mapping[str, float]]
    cost: float
    cost_of: str
    rate: float
    growth_rate: float
    R0: float
    uncontrolled_R0: float
    certificate: Certificate | None
    why_no_certificate: str | None
    feedback: pd.DataFrame | None
    scenario: Model = field(repr=False)
    feedback_scenario: Model | None = field(repr=False)
    dies_out: bool | None = None
    effective_R: float | None = None
    notes: tuple[str, ...] = ()

    def _verdict(self) -> str:
        pace = f" at {self.rate:g} a day" if self.rate else ""
        if self.feasible and self.certificate:
            return f"these controls make the infection die out{pace}"
        if self.feasible and self.dies_out:
            return (
                f"under these controls the infection dies out{pace} in the model's own run. "
                "For other outbreaks, the design is only known to be locally stable"
            )
        if self.feasible:
            return f"these controls make a small outbreak shrink{pace}: the design is only locally stable"
        if self.dies_out is False and self.growth_rate < 0:
            return "not feasible: the design is only locally stable, and the model's own run stays infected"
        return f"not feasible: the controls cannot keep a small outbreak shrinking{pace}; these come nearest"

    def __repr__(self) -> str:
        plain = [f"{name} = {value:.5g}" for name, value in self.controls.items() if isinstance(value, float)]
        proof = (
            self.certificate.statement
            if self.certificate
            else f"There is no certificate: {self.why_no_certificate}."
        )
        return "\n".join(
            [
                f"{self.model}: {self._verdict()}.",
                *([", ".join(plain)] if plain else []),
                f"R0 goes from {self.uncontrolled_R0:.4g} to {self.R0:.4g}, and the growth rate is "
                f"{self.growth_rate:.3g} a day. A day costs {self.cost:.5g} ({self.cost_of}).",
                *self.notes,
                proof,
            ]
        )


@interruptible()
def stabilize(
    model: ModelLike,
    *,
    rate: float = 0.0,
    controls: Mapping[str, Any] | None = None,
    each: str | None = None,
    minimize: str | None = None,
    feedback: bool = False,
    day: float = 0,
    parameters: Mapping[str, Any] | None = None,
) -> StabilizingDesign:
    """Find the cheapest constant controls under which a small outbreak shrinks by `rate` a day, or faster.

    The controls and the cost are the goal's, and without one `restriction`. `controls` maps parameters to ranges in
    their place, `each` names a stratum whose groups get their own values, and `minimize` is the cost of a day.
    `feedback` also designs controls that relax as the susceptibles fall. The design holds from `day` on.
    """
    require("rate", rate, 0, 100)
    require("day", day, 0, 1e9)
    levers = ControlInputs(
        _with_goal(with_given(load(model), parameters), controls, each, minimize), "stabilize"
    )
    levers.check_they_act(initial=True)
    before = threshold(VectorField(levers.stated, {}, float(day)), endless=True)
    designer = Designer(levers, float(day), max(float(rate), LEAST_RATE), bool(minimize))
    shares, base, feasible = designer.design()
    trial = Candidate(designer, shares, float(day))
    if trial.worst_day != designer.day:
        designer = Designer(levers, trial.worst_day, designer.rate, bool(minimize))
        shares, base, feasible = designer.design()
        trial = Candidate(designer, shares, float(day))
    notes = []
    if designer.day != day:
        notes.append(
            f"Rates change with time, so the design asks for a fall even on the worst day, day {designer.day:.5g}. "
            "Milder controls may end the infection in the long run."
        )
    if feasible and not trial.works:
        trial = tightened(designer, trial)
        if trial.works:
            notes.append(
                "The cheapest locally stable controls did not end the infection, so they were tightened. "
                "Cheaper ones may exist."
            )
    shares = trial.shares
    effective = at_start(VectorField(levers.stated, {}, float(day)))[0]
    notes += _about_the_start(trial, effective, before.R0)
    table, relaxing = _feedback(designer, trial, base) if feedback and feasible else (None, None)
    scenario = trial.snapshot.model
    certificate, why_not = trial.proof
    values = levers.values(shares).tolist()
    return StabilizingDesign(
        model=scenario.name,
        feasible=feasible and trial.works,
        controls={
            lever.name: dict(zip(lever.labels, values[lever.part], strict=True))
            if lever.strata
            else values[lever.part][0]
            for lever in levers
        },
        cost=designer.decay.cost(shares, base),
        cost_of=as_text(designer.cost),
        rate=float(rate),
        growth_rate=trial.growth,
        R0=trial.threshold.R0,
        uncontrolled_R0=before.R0,
        certificate=certificate,
        why_no_certificate=why_not,
        feedback=table,
        scenario=scenario,
        feedback_scenario=relaxing,
        dies_out=trial.fate.dies_out if trial.shrinks else None,
        effective_R=effective if math.isfinite(effective) else None,
        notes=tuple(notes),
    )


def _about_the_start(trial: Candidate, effective: float, basic: float) -> list[str]:
    """What R0 does not show: the immunity of day 0, and controls that take time to act."""
    notes = []
    snapshot = trial.snapshot
    if differs(effective, basic):
        note = f"Without the controls, the effective R at the start is {rounded(effective)}"
        is_idle = math.isclose(trial.threshold.R0, basic, rel_tol=1e-6)
        if effective < 1 and is_idle and trial.works and trial.fate.dies_out:
            note += ", so infection only falls and needs no restriction"
        elif effective < 1:
            note += ", so infection falls at first"
        notes.append(f"{note}.")
    if trial.shrinks and (controlled := at_start(snapshot)[0]) > 1.01:
        notes.append(
            f"With the controls, infection still grows at first: the effective R is {rounded(controlled)}."
        )
    return notes


def _feedback(designer: Designer, trial: Candidate, base: Base) -> tuple[pd.DataFrame | None, Model | None]:
    """The feedback law rests on local stability too, so its own run is checked."""
    if not (trial.works or trial.threshold.imports):
        return None, None
    table, relaxing = designer.relaxed(trial.shares, base)
    snapshot = dataclasses.replace(trial.snapshot, model=relaxing)
    is_in_doubt = trial.works and (snapshot.varies_later or not trial.proof[0])
    if is_in_doubt and fate(snapshot).dies_out is False:
        warn("there is no feedback: the model's own run stays infected if the controls relax")
        return None, None
    return table, relaxing


def _with_goal(
    model: Model, controls: Mapping[str, Any] | None, each: str | None, minimize: str | None
) -> Model:
    if not isinstance(controls, Mapping | None):
        raise InputError("U001", "controls maps parameters to ranges", hint='Write {"restriction": (0, 1)}.')
    own = model.goal
    ranges = {name: bounds(name, raw) for name, raw in (controls or {}).items()}
    ranges = ranges or (dict(own.controls) if own else {}) or {RESTRICTION: (0.0, 1.0)}
    separate = own.separate if own and not controls else {}
    stated = {
        name: {"range": list(pair), "each": each or list(separate.get(name, ()))}
        for name, pair in ranges.items()
    }
    values = given_values(model)
    table = validated(GoalTable, {"controls": stated, "minimize": minimize}, values.document, "goal")
    goal = read_goal(table, values, model.parameters)
    if own:
        cost = goal.minimize or (None if controls else own.minimize)
        goal = dataclasses.replace(goal, minimize=cost, always=own.always, regions=own.regions)
    check_model(changed := dataclasses.replace(model, goal=goal))
    return changed
