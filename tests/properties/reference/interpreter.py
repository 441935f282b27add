"""A plain interpreter of the model file, written from the manual. It imports nothing from epiloop.

It reads the forms that `strategies.py` writes. SciPy integrates from one stop to the next. There is a stop every half
day, so conditions on `t`, time series and policies must switch on half days, and delays must be at least that long.
"""

import bisect
import math

import numpy as np
from properties.reference.equations import EMPTY, Equations, Instant, Unspecified
from properties.reference.expressions import names
from properties.reference.policies import INSTANT, Policy
from scipy.integrate import solve_ivp

MOST_STOPS = 200


def interpret(model, days):
    """Each compartment, output and driven rate, by day and then by stratum."""
    return _Run(model).reports(days)


class _Past:
    """What one policy has measured, up to the present time and variables. Before day 0 it is that of day 0."""

    def __init__(self, run, index, t, y):
        self.run = run
        self.index = index
        self.t = t
        self.y = y

    def _variables(self, t):
        return self.y if t >= self.t - 1e-12 else self.run.variables_at(t)

    def value(self, t):
        if t < 0:
            return self.run.first_measured[self.index]
        policy = self.run.policies[self.index]
        instant = Instant(self.run.equations, t, self._variables(t)[: self.run.equations.size], [])
        return policy.measured(instant.totals(policy.each))

    def integral(self, t):
        if t < 0:
            return t * self.run.first_measured[self.index]
        row = self._variables(t)[self.run.equations.size + self.index]
        return self.run.equations.groups.total(row, self.run.policies[self.index].each)


class _Run:
    """The variables are the state, the integral of what each policy measures, and each output that counts flows."""

    def __init__(self, model):
        self.equations = equations = Equations(model)
        tables = [model["policy"]] if "policy" in model else model.get("policies", {}).values()
        self.policies = [Policy(table, model) for table in tables]
        self.outputs = model.get("outputs", {})
        counted = {*model["flows"], *equations.movements}
        self.counting = [name for name, text in self.outputs.items() if counted & {*names(text)}]
        integrals = np.zeros((len(self.policies) + len(self.counting), *equations.groups.shape))
        self.y = np.concatenate([equations.start, integrals])
        self.t = 0.0
        self.history = []
        equations.state_at = lambda t: self.variables_at(t)[: equations.size]
        self.first_measured = []
        self.conditions = [change for change in equations.changes if "when" in change]
        self.were_true = [False] * len(self.conditions)

    def variables_at(self, t):
        at = bisect.bisect_right(self.history, t + 1e-12, key=lambda piece: piece[0])
        return self.history[at - 1][1](t).reshape(self.y.shape)

    def instant(self, t, y):
        efforts = []
        if self.first_measured:
            efforts = [
                (policy, policy.effort(t, _Past(self, at, t, y))) for at, policy in enumerate(self.policies)
            ]
        return Instant(
            self.equations, t, y[: self.equations.size], efforts or [(p, 0.0) for p in self.policies]
        )

    def slopes(self, t, flat):
        instant = self.instant(t, flat.reshape(self.y.shape))
        groups = self.equations.groups
        rows = list(instant.slopes())
        # Each region's value is divided among its groups, so that it fits in a row.
        rows += [p.measured(instant.totals(p.each)) / groups.total(1, p.each) for p in self.policies]
        rows += [instant.value(self.outputs[name]) for name in self.counting]
        found = np.empty(self.y.shape)
        for at, row in enumerate(rows):
            found[at] = row
        return found.ravel()

    def are_true(self, t, y):
        totals = self.instant(t, y).totals()
        return [bool(totals.evaluate(change["when"])) for change in self.conditions]

    def empty(self, y):
        """The groups in which the source of a total has no one, where groups can pass a total on."""
        equations = self.equations
        found = np.zeros(y.shape, bool)
        if equations.groups.shape and not equations.is_discrete:
            sources = [flow["from"] for flow in equations.flows.values() if {"from", "total"} <= flow.keys()]
            rows = [equations.rows[name].start for name in sources]
            found[rows] = y[rows] < EMPTY
        return found

    def filling(self, t, y, least):
        """Those that were empty at the last stop, and now gain more than the `least` people a day."""
        found = self.empty(self.y)
        if found.any():
            found[: self.equations.size] &= self.instant(t, y).slopes() > least
        return found

    def switches(self, t, y):
        has_emptied = self.empty(y) & ~self.empty(self.y)
        if self.are_true(t, y) != self.were_true or has_emptied.any() or self.filling(t, y, EMPTY).any():
            return True
        return any(policy.would_switch(t, _Past(self, at, t, y)) for at, policy in enumerate(self.policies))

    def jump(self, change):
        self.y = self.y.copy()
        self.y[: self.equations.size] = self.instant(self.t, self.y).after(change)

    def measure_day_zero(self):
        instant = Instant(self.equations, 0, self.y[: self.equations.size], [(p, 0.0) for p in self.policies])
        self.first_measured = [policy.measured(instant.totals(policy.each)) for policy in self.policies]

    def stop(self, previous):
        """Scheduled changes act first, then those whose condition has turned true, and then the policies decide."""
        for change in self.equations.changes:
            if previous < change.get("at", math.inf) <= self.t:
                self.jump(change)
        if self.t == 0:
            truths = zip(self.conditions, self.are_true(0, self.y), strict=True)
            self.were_true = [is_true and not change.get("at_start", True) for change, is_true in truths]
        self.fire_conditions()
        if self.t == 0:
            self.measure_day_zero()
        for at, policy in enumerate(self.policies):
            policy.decide(self.t, _Past(self, at, self.t, self.y))
        self.fire_conditions()
        # Groups that begin to fill together have people from that instant. Left to cross EMPTY one by one, the
        # slowest would be held at it, since an empty group is the first to take over what others cannot use.
        self.y = np.where(self.filling(self.t, self.y, EMPTY / 10_000), 2 * EMPTY, self.y)

    def fire_conditions(self):
        while (are_true := self.are_true(self.t, self.y)) != self.were_true:
            for change, is_true, was_true in zip(self.conditions, are_true, self.were_true, strict=True):
                if is_true and not was_true:
                    self.jump(change)
            self.were_true = are_true

    def next_stop(self):
        if self.equations.is_discrete:
            return self.t + 1
        days = [math.floor(2 * self.t + 1) / 2]
        days += [change[key] for change in self.equations.changes for key in ("at", "until") if key in change]
        days += [day for policy in self.policies for day in policy.stops()]
        return float(min(day for day in days if day > self.t))

    def advance(self):
        """To the next stop, or to where a condition or a threshold switches before it."""
        begin, end, start = self.t, self.next_stop(), self.y.ravel()
        if self.equations.is_discrete:
            step = self.slopes(begin, start)
            self.history.append((begin, lambda t: start + (t - begin) * step))
        else:
            # What switches at the next stop must not be seen before it.
            last = max(end - INSTANT / 100, begin)
            solution = solve_ivp(
                lambda t, y: self.slopes(min(t, last), y),
                (begin, end),
                start,
                rtol=1e-9,
                atol=1e-9,
                first_step=end - begin,
                dense_output=True,
                method="DOP853",
            )
            self.history.append((begin, solution.sol))
            end = self.first_switch(begin, last) or end
        self.t = end
        self.y = self.variables_at(end)

    def first_switch(self, low, last):
        for high in np.linspace(low, last, 5)[1:]:
            if self.switches(high, self.variables_at(high)):
                while high - low > INSTANT:
                    middle = (low + high) / 2
                    if self.switches(middle, self.variables_at(middle)):
                        high = middle
                    else:
                        low = middle
                return high
            low = high
        return None

    def reports(self, days):
        rows = []
        previous = -INSTANT
        while True:
            self.stop(previous)
            if self.t == len(rows):
                instant = self.instant(self.t, self.y)
                row = {name: instant.scope[name] for name in self.equations.rows}
                row |= {name: instant.value(text) for name, text in self.outputs.items()}
                row |= {
                    name: instant.scope[name] for p in self.policies for name in p.drives if name != "doses"
                }
                rows.append(row | dict(zip(self.counting[::-1], self.y[::-1], strict=False)))
            if self.t == days:
                break
            if len(self.history) > MOST_STOPS:
                raise Unspecified("a condition or a threshold switches over and over")
            previous = self.t
            self.advance()
        shape = self.equations.groups.shape
        columns = {name: np.array([np.broadcast_to(row[name], shape) for row in rows]) for name in rows[0]}
        return columns | {name: np.diff(columns[name], axis=0, prepend=0) for name in self.counting}
