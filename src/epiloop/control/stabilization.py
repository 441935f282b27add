"""`stabilize`: the cheapest constant controls that make the infection die out, and feedback that relaxes them."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epiloop import progress
from epiloop.analysis.block import linearised
from epiloop.analysis.disease_free import with_lasting_immunity
from epiloop.analysis.persistence import Fate, fate, worst_day
from epiloop.analysis.proof.certificate import Certificate
from epiloop.analysis.reproduction import at_start
from epiloop.analysis.snapshot import Snapshot
from epiloop.analysis.spectra import leading
from epiloop.analysis.threshold import Threshold, threshold
from epiloop.analysis.verdict import certificate_for
from epiloop.analysis.wording import differs, rounded
from epiloop.arguments import require
from epiloop.control.decay import Base, Decay
from epiloop.control.interrupts import interruptible
from epiloop.control.levers import Levers
from epiloop.control.relaxation import SHARES, feedback_model
from epiloop.control.uncertainty import bounds
from epiloop.errors import ComputationError, InputError, warn
from epiloop.estimation.shown import ShownAsText
from epiloop.model.build import ModelLike, load
from epiloop.model.checks import check_model
from epiloop.model.definition import RESTRICTION, Model
from epiloop.model.expression import Expression, Floats, Name, Number, call
from epiloop.model.goal import read_goal
from epiloop.model.printer import as_text
from epiloop.model.schema import GoalTable, validated
from epiloop.model.settings import given_values, with_given, with_values

# The least rate of decay that is designed for. On the threshold itself nothing can be proved.
LEAST_RATE = 1e-6

_ROOM = 2e-8
# Growth this far below the aim shows that the aim can be reached.
_AMPLE = 1e-4
_ROUNDS = 40
_MOST_MOVING = 50
_HALVINGS = 8
# How much further than needed a design is tightened: on the very edge, an outbreak lingers for years.
_MARGIN = 1.1
# A rate of decay, a day, that asks for all that the controls can give.
_UNREACHABLE = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Design(ShownAsText):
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
) -> Design:
    """Find the cheapest constant controls under which a small outbreak shrinks by `rate` a day, or faster.

    The controls and the cost are the goal's, and without one `restriction`. `controls` maps parameters to ranges in
    their place, `each` names a stratum whose groups get their own values, and `minimize` is the cost of a day.
    `feedback` also designs controls that relax as the susceptibles fall. The design holds from `day` on.
    """
    require("rate", rate, 0, 100)
    require("day", day, 0, 1e9)
    levers = Levers(_with_goal(with_given(load(model), parameters), controls, each, minimize), "stabilize")
    levers.check_they_act(initial=True)
    before = threshold(Snapshot(levers.stated, {}, float(day)), endless=True)
    designer = _Designer(levers, float(day), max(float(rate), LEAST_RATE), bool(minimize))
    shares, base, feasible = designer.design()
    trial = _Trial(designer, shares, float(day))
    if trial.worst_day != designer.day:
        designer = _Designer(levers, trial.worst_day, designer.rate, bool(minimize))
        shares, base, feasible = designer.design()
        trial = _Trial(designer, shares, float(day))
    notes = []
    if designer.day != day:
        notes.append(
            f"Rates change with time, so the design asks for a fall even on the worst day, day {designer.day:.5g}. "
            "Milder controls may end the infection in the long run."
        )
    if feasible and not trial.works:
        trial = _tightened(designer, trial)
        if trial.works:
            notes.append(
                "The cheapest locally stable controls did not end the infection, so they were tightened. "
                "Cheaper ones may exist."
            )
    shares = trial.shares
    effective = at_start(Snapshot(levers.stated, {}, float(day)))[0]
    notes += _about_the_start(trial, effective, before.R0)
    table, relaxing = _feedback(designer, trial, base) if feedback and feasible else (None, None)
    scenario = trial.snapshot.model
    certificate, why_not = trial.proof
    values = levers.values(shares).tolist()
    return Design(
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


class _Trial:
    """One set of controls, judged by the analysis of the model with them in place, from `day` on."""

    def __init__(self, designer: "_Designer", shares: Floats, day: float) -> None:
        self.shares = shares
        self.snapshot = Snapshot(designer.model(shares), {}, day)
        self.worst_day, self.growth = worst_day(self.snapshot)
        self.shrinks = self.growth <= -designer.rate + 1e-7

    @cached_property
    def threshold(self) -> Threshold:
        return threshold(self.snapshot, endless=True)

    @cached_property
    def proof(self) -> tuple[Certificate | None, str | None]:
        state = with_lasting_immunity(self.snapshot)
        stable = self.threshold.stable or self.growth < 0
        return certificate_for(self.snapshot, dataclasses.replace(self.threshold, state=state, stable=stable))

    @cached_property
    def fate(self) -> Fate:
        return Fate(dies_out=True, endemic=False) if self.proof[0] else fate(self.snapshot)

    @property
    def works(self) -> bool:
        return self.shrinks and self.fate.dies_out is not False


def _tightened(designer: "_Designer", failed: _Trial) -> _Trial:
    """Bisection from the failed controls towards the strongest, which come nearest if they fail too.

    Where the strongest leave no endemic state, nor may the design: a larger outbreak would settle there.
    """
    try:
        strongest = designer.design(-_UNREACHABLE)[0]
    except ComputationError:
        return failed

    def at(step: float) -> _Trial:
        shares = failed.shares + step * (strongest - failed.shares)
        return _Trial(designer, shares, float(failed.snapshot.time))

    best = at(1.0)
    if not best.works:
        # No control ends imports, so the cheapest that stops their spread is of more use than the strongest.
        return failed if best.threshold.imports and failed.shrinks else best
    may_be_bistable = best.fate.endemic
    low = 0.0
    high = 1.0
    for done in range(_HALVINGS):
        progress.report("tightening the design", done, _HALVINGS)
        middle = (low + high) / 2
        trial = at(middle)
        if trial.works and (may_be_bistable or not trial.fate.endemic):
            high = middle
            best = trial
        else:
            low = middle
    safer = at(min(_MARGIN * high, 1.0))
    return safer if safer.works else best


def _about_the_start(trial: _Trial, effective: float, basic: float) -> list[str]:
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


def _feedback(designer: "_Designer", trial: _Trial, base: Base) -> tuple[pd.DataFrame | None, Model | None]:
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


class _Designer:
    def __init__(self, levers: Levers, day: float, rate: float, cost_is_given: bool) -> None:
        self.levers, self.day, self.rate = levers, day, rate
        self.growth = (math.expm1(-rate) if levers.model.discrete else -rate) - _ROOM
        self.susceptible = Snapshot(levers.model, {}, day).susceptible
        one, other = (self._rest(np.full(levers.size, share)) for share in (0.25, 0.75))
        self.moving, self._fixed = not np.allclose(one, other, rtol=1e-9, atol=0), one
        if self.moving and levers.size > _MOST_MOVING:
            message = f"the controls move the disease-free state, and then there may be {_MOST_MOVING} values"
            raise InputError("P010", f"{message}, not {levers.size:,}")
        self.cost = levers.goal.minimize.value if levers.goal.minimize else self._effort()
        self.decay = Decay(levers, self.cost, day, self.moving)
        if levers.goal.minimize and not self.decay.has_price(self._base(np.full(levers.size, 0.5))):
            problem = "the cost does not depend on the controls when there is no epidemic"
            if cost_is_given:
                raise InputError("M022", problem, hint="Give the controls themselves a price.")
            warn(f"{problem}, so the mildest controls are chosen")
            self.cost = self._effort()
            self.decay = Decay(levers, self.cost, day, self.moving)

    def _effort(self) -> Expression:
        """The sum of the controls' distances from their mildest ends."""
        levers = self.levers
        terms: list[Expression] = []
        for lever in levers:
            low, high = np.full(levers.size, 0.5), np.full(levers.size, 0.5)
            low[lever.part], high[lever.part] = 0.25, 0.75
            if self._growth(high, self._rest(high)) > self._growth(low, self._rest(low)) + 1e-12:
                terms.append(call("+", lever.high, call("neg", Name(lever.name))))
            else:
                terms.append(
                    call("+", Name(lever.name), call("neg", lever.low)) if lever.low else Name(lever.name)
                )
        return call("+", *terms) if len(terms) > 1 else terms[0]

    def model(self, shares: Floats) -> Model:
        values = self.levers.values(shares).tolist()
        return with_values(self.levers.stated, self.levers.expressions(lambda at: Number(values[at])))

    def _rest(self, shares: Floats) -> Floats:
        return np.asarray(with_lasting_immunity(Snapshot(self.model(shares), {}, self.day))[0])

    def _growth(self, shares: Floats, state: Floats) -> float:
        model = self.model(shares)
        return float(leading(linearised(Snapshot(model, {}, self.day), state[None]), model.discrete)[1][0])

    def _base(self, shares: Floats) -> Base:
        if not self.moving:
            return Base(self._fixed, shares, np.empty(0))
        state, steps = self._rest(shares), np.where(shares > 0.5, -1e-6, 1e-6)
        slopes = [(self._rest(shares + nudge) - state) / nudge.sum() for nudge in np.diag(steps)]
        return Base(state, shares, np.array(slopes))

    def design(self, aim: float | None = None) -> tuple[Floats, Base, bool]:
        """The shares, the state that they were found at, and whether they reach the rate, or the growth `aim`."""
        aim = self.growth if aim is None else aim
        shares = np.full(self.levers.size, 0.5)
        for _ in range(_ROUNDS):
            base = self._base(shares)
            found, growth = self.decay.slowest(base, aim - _AMPLE)
            if feasible := growth < aim:
                found = self.decay.cheapest(base, aim)
            if not self.moving or np.abs(found - shares).max() < 1e-8:
                return found, base, feasible
            shares = found
        raise ComputationError(
            "P012", "the controls and the disease-free state that they lead to did not settle"
        )

    def relaxed(self, shares: Floats, base: Base) -> tuple[pd.DataFrame, Model]:
        """The design again for each of `SHARES` of the susceptibles. The others count as immune."""
        levers, snapshot = self.levers, Snapshot(self.model(shares), {}, self.day)
        if self.moving:
            message = "feedback relaxes as the susceptibles fall, and these controls themselves move them"
            raise InputError("P010", message, hint="Design it for controls on contacts, testing or recovery.")
        spare = [at for at in range(len(base.state)) if at not in (*self.susceptible, *snapshot.infected)]
        if not spare:
            raise InputError("P010", "no one becomes immune in this model, so the controls can never relax")

        def depleted(left: float) -> Floats:
            state = base.state.copy()
            state[spare[-1]] += (1 - left) * state[self.susceptible].sum(axis=0)
            state[self.susceptible] *= left
            return state

        rows = [shares]
        for left in SHARES[1:]:
            progress.report("designing feedback", len(rows), len(SHARES))
            rows.append(self.decay.cheapest(dataclasses.replace(base, state=depleted(left)), self.growth))
        growth = [self._growth(row, depleted(left)) for row, left in zip(rows, SHARES, strict=True)]
        # Between two rows the controls are interpolated, so the growth there is checked too.
        for at, (one, other) in enumerate(itertools.pairwise(SHARES)):
            between = self._growth((rows[at] + rows[at + 1]) / 2, depleted(2 / (1 / one + 1 / other)))
            growth[at] = max(growth[at], between)
        values = levers.values(np.array(rows))
        table = pd.DataFrame(
            np.c_[SHARES, growth, values], columns=["susceptible", "growth rate", *levers.names()]
        )
        return table, feedback_model(
            levers, snapshot.by_compartment(base.state[self.susceptible], self.susceptible), values
        )
