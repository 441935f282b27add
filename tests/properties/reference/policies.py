"""Sensors and rules (docs/policies.md). Under `each`, reports and efforts have one value for each region."""

import math

import numpy as np
from properties.reference.expressions import names

INSTANT = 1e-9


class Policy:
    def __init__(self, table, model):
        self.table = table
        self.kind = table["kind"]
        self.each = table.get("each")
        self.sensor = table.get("sensor", {})
        self.at = table.get("at", 0)
        self.lag = table.get("lag", 0)
        self.review = table.get("review", 0)
        self.drives = list(table.get("levels", [table.get("drives", "restriction")]))
        self.counts_flow = any(name in model["flows"] for name in names(table["watch"]))
        self.is_daily = self.kind in ("pid", "levels")
        self.is_continuous = not self.is_daily and not self.review
        # Each decision, with the day on which it takes effect.
        self.decisions = [(-math.inf, 0.0)]
        self.daily_reports = []
        self.bands = []
        self.held_until = -math.inf
        self.integral = 0.0
        self.last_error = None

    def measured(self, totals):
        """What imperfect tests find."""
        true = totals.evaluate(self.table["watch"])
        among = 1 if self.table["watch"].endswith("/ N") else totals["N"]
        found = (1 - self.sensor.get("false_negative", 0)) * true
        return found + self.sensor.get("false_positive", 0) * (among - true)

    def report(self, t, past):
        """`past.value(t)` is what was measured at a time, and `past.integral(t)` its integral until then."""
        t = t - self.sensor.get("delay", 0)
        window = max(self.counts_flow, 0 if self.is_daily else self.sensor.get("average", 0))
        value = (past.integral(t) - past.integral(t - window)) / window if window else past.value(t)
        return self.sensor.get("seen", 1) * value

    def effort(self, t, past):
        if self.kind == "smooth" and self.is_continuous:
            return self._smooth(self.report(t - self.lag, past)) if t >= self.at + self.lag else 0.0
        return next(effort for day, effort in reversed(self.decisions) if day <= t + 1e-12)

    def drive(self, name, own, effort, t, as_stated):
        """A driven parameter's value, given its own."""

        def stated(value):
            return np.maximum(value, own) if name.startswith("restriction") else as_stated(value)

        if self.kind == "levels":
            levels = enumerate(self.table["levels"][name], 1)
            return (effort == 0) * own + sum((effort == level) * stated(value) for level, value in levels)
        rest = stated(self.table["standing"]) if "standing" in self.table and t >= self.at else own
        return rest + effort * (stated(self.table["level"]) - rest)

    def would_switch(self, t, past):
        """For a threshold that is watched between stops."""
        if self.kind != "threshold" or not self.is_continuous or t < self.at:
            return False
        return np.any(self._threshold(t, self.report(t, past)) != self.decisions[-1][1])

    def stops(self):
        return [*(day for day, _ in self.decisions), *np.ravel(self.held_until)]

    def decide(self, t, past):
        is_new_day = self.is_daily and t == len(self.daily_reports)
        if is_new_day:
            self.daily_reports.append(self.report(t, past))
            self.bands.append(1 + sum(self._average() >= edge for edge in self.table.get("edges", ())))
        if t < self.at:
            return
        if self.review:
            is_due = math.ceil((t - self.at) / self.review) > len(self.decisions) - 1 or (
                abs(self.at + (len(self.decisions) - 1) * self.review - t) < INSTANT
            )
        else:
            is_due = self.is_continuous or is_new_day or len(self.decisions) == 1
        if is_due:
            report = self._average() if self.is_daily else self.report(t, past)
            self.decisions.append((t + self.lag, self._rule(t, report)))

    def _average(self):
        """Of the last daily reports. Those before day 0 are like its own."""
        days = max(self.sensor.get("average", 0), 1)
        return sum(([self.daily_reports[0]] * days + self.daily_reports)[-days:]) / days

    def _rule(self, t, report):
        if self.kind == "smooth":
            return self._smooth(report)
        if self.kind == "pid":
            return self._pid(t, report)
        last = self.decisions[-1][1]
        if self.kind == "levels":
            reached = np.min(self.bands[-self.table.get("up", 1) :], axis=0)
            passed = np.max(self.bands[-self.table.get("down", 1) :], axis=0)
            return np.where(reached > last, reached, np.minimum(passed, last))
        effort = self._threshold(t, report)
        self.held_until = np.where(effort > last, t + self.table.get("hold", 0), self.held_until)
        return effort

    def _smooth(self, report):
        return 1 - np.clip(1 - report / self.table["ceiling"], 0, 1) ** (2 * self.table.get("power", 1))

    def _threshold(self, t, report):
        stays_on = (report >= self.table["off"]) | (t < self.held_until)
        return 1.0 * np.where(self.decisions[-1][1], stays_on, report >= self.table["on"])

    def _pid(self, t, report):
        error = report / self.table["target"] - 1
        effort = self.table["kp"] * error
        if self.last_error is not None:
            days = t + self.lag - self.decisions[-1][0]
            effort = effort + self.table.get("kd", 0) * (error - self.last_error) / days
            # The integral moves only until the effort reaches a bound.
            grown = self.integral + self.table.get("ki", 0) * error * days
            grown = np.clip(grown, np.minimum(self.integral, -effort), np.maximum(self.integral, 1 - effort))
            self.integral = np.clip(grown, 0, 1)
        self.last_error = error
        return np.clip(effort + self.integral, 0, 1)
