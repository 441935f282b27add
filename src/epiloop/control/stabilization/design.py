"""Constant controls for a rate of decay near the disease-free state, at the rates of one day."""

import dataclasses
import itertools
import math

import numpy as np
import pandas as pd

from epiloop import progress
from epiloop.analysis.disease_free import with_lasting_immunity
from epiloop.analysis.eigenvalues import leading
from epiloop.analysis.next_generation import linearised
from epiloop.analysis.vector_field import VectorField
from epiloop.control.inputs import ControlInputs
from epiloop.control.stabilization.decay_rate import Base, Decay
from epiloop.control.stabilization.state_feedback import SHARES, feedback_model
from epiloop.differences import finite_differences
from epiloop.errors import ComputationError, InputError, warn
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Expression, Floats, Name, Number, call
from epiloop.model.loading.overrides import with_values

_ROOM = 2e-8
# Growth this far below the aim shows that the aim can be reached.
_AMPLE = 1e-4
_ROUNDS = 40
_MOST_MOVING = 50


class Designer:
    def __init__(self, levers: ControlInputs, day: float, rate: float, cost_is_given: bool) -> None:
        self.levers = levers
        self.day = day
        self.rate = rate
        self.growth = (math.expm1(-rate) if levers.model.discrete else -rate) - _ROOM
        self.susceptible = VectorField(levers.model, {}, day).susceptible
        one, other = (self._rest(np.full(levers.size, share)) for share in (0.25, 0.75))
        self.moving = not np.allclose(one, other, rtol=1e-9, atol=0)
        self._fixed = one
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
            low = np.full(levers.size, 0.5)
            high = np.full(levers.size, 0.5)
            low[lever.part] = 0.25
            high[lever.part] = 0.75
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
        return np.asarray(with_lasting_immunity(VectorField(self.model(shares), {}, self.day))[0])

    def _growth(self, shares: Floats, state: Floats) -> float:
        model = self.model(shares)
        return float(leading(linearised(VectorField(model, {}, self.day), state[None]), model.discrete)[1][0])

    def _base(self, shares: Floats) -> Base:
        if not self.moving:
            return Base(self._fixed, shares, np.empty(0))

        def rests(rows: Floats) -> Floats:
            return np.array([self._rest(row) for row in rows]).reshape(len(rows), -1)

        state, jacobian = finite_differences(rests, shares, np.where(shares > 0.5, -1e-6, 1e-6))
        shape = self._fixed.shape
        return Base(state.reshape(shape), shares, jacobian.T.reshape(-1, *shape))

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
        levers = self.levers
        snapshot = VectorField(self.model(shares), {}, self.day)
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
