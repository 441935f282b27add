"""`stabilize`: the cheapest constant controls that make the infection die out, and feedback that relaxes them."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from epiloop import progress
from epiloop.analysis.block import linearised
from epiloop.analysis.disease_free import disease_free
from epiloop.analysis.proof.certificate import Certificate
from epiloop.analysis.snapshot import Snapshot
from epiloop.analysis.spectra import leading
from epiloop.analysis.threshold import threshold
from epiloop.analysis.verdict import certificate_for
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


@dataclass(frozen=True, eq=False, repr=False)
class Design(ShownAsText):
    """Constant `controls`: a number each, or one for each group. `scenario` is the model with them.

    When the rate is not `feasible`, they are those with the lowest growth. `growth_rate` and `R0` come from the
    analysis of `scenario`, not from the solver. `feedback` has the controls for each share of the susceptibles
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

    def __repr__(self) -> str:
        aim = f"die out at {self.rate:g} a day" if self.rate else "die out"
        verdict = (
            f"these controls make the infection {aim}"
            if self.feasible
            else f"the controls cannot make the infection {aim}; these come nearest"
        )
        plain = [f"{name} = {value:.5g}" for name, value in self.controls.items() if isinstance(value, float)]
        proof = (
            self.certificate.statement
            if self.certificate
            else f"There is no certificate: {self.why_no_certificate}."
        )
        return "\n".join(
            [
                f"{self.model}: {verdict}.",
                *([", ".join(plain)] if plain else []),
                f"R0 goes from {self.uncontrolled_R0:.4g} to {self.R0:.4g}, and the growth rate is "
                f"{self.growth_rate:.3g} a day. A day costs {self.cost:.5g} ({self.cost_of}).",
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
    `feedback` also designs controls that relax as the susceptibles fall. Rates have the values in force on `day`.
    """
    require("rate", rate, 0, 100)
    require("day", day, 0, 1e9)
    levers = Levers(_with_goal(with_given(load(model), parameters), controls, each, minimize), "stabilize")
    levers.check_they_act(initial=True)
    before = threshold(Snapshot(levers.stated, {}, float(day)), endless=True)
    designer = _Designer(levers, float(day), max(float(rate), LEAST_RATE), bool(minimize))
    shares, base, feasible = designer.design()
    scenario = designer.model(shares)
    found = threshold(snapshot := Snapshot(scenario, {}, float(day)), endless=True)
    if feasible and found.growth_rate > -designer.rate + 1e-7:
        raise ComputationError(
            "P012", f"the solver's design has a growth rate of {found.growth_rate:.3g} a day"
        )
    certificate, why_not = certificate_for(snapshot, found)
    table, relaxing = designer.relaxed(shares, base) if feedback and feasible else (None, None)
    values = levers.values(shares).tolist()
    return Design(
        model=scenario.name,
        feasible=feasible,
        controls={
            lever.name: dict(zip(lever.labels, values[lever.part], strict=True))
            if lever.strata
            else values[lever.part][0]
            for lever in levers
        },
        cost=designer.decay.cost(shares, base),
        cost_of=as_text(designer.cost),
        rate=float(rate),
        growth_rate=found.growth_rate,
        R0=found.R0,
        uncontrolled_R0=before.R0,
        certificate=certificate,
        why_no_certificate=why_not,
        feedback=table,
        scenario=scenario,
        feedback_scenario=relaxing,
    )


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
        return np.asarray(disease_free(Snapshot(self.model(shares), {}, self.day))[0][0])

    def _growth(self, shares: Floats, state: Floats) -> float:
        model = self.model(shares)
        return float(leading(linearised(Snapshot(model, {}, self.day), state[None]), model.discrete)[1][0])

    def _base(self, shares: Floats) -> Base:
        if not self.moving:
            return Base(self._fixed, shares, np.empty(0))
        state, steps = self._rest(shares), np.where(shares > 0.5, -1e-6, 1e-6)
        slopes = [(self._rest(shares + nudge) - state) / nudge.sum() for nudge in np.diag(steps)]
        return Base(state, shares, np.array(slopes))

    def design(self) -> tuple[Floats, Base, bool]:
        """The shares, the state that they were found at, and whether they reach the rate."""
        shares = np.full(self.levers.size, 0.5)
        for _ in range(_ROUNDS):
            base = self._base(shares)
            found, growth = self.decay.slowest(base, self.growth - _AMPLE)
            if feasible := growth < self.growth:
                found = self.decay.cheapest(base, self.growth)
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
