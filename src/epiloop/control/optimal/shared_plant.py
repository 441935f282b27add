"""Several plants under one schedule, as one plant: the scenario approach to robust control."""

import dataclasses
from collections.abc import Sequence
from functools import cache

import casadi as ca
import numpy as np

from epiloop.control.inputs import ControlInputs
from epiloop.control.optimal.discretization import Method
from epiloop.control.optimal.plant import Plant
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats


class SharedPlant(Plant):
    """Each member's constraints hold, and the cost is that of the `first`.

    Its x holds every member's states, then every member's budgets, then that cost.
    """

    def __init__(self, first: Plant, others: Sequence[Model]) -> None:
        goal = dataclasses.replace(first.inputs.goal, minimize=None, minimize_peak=None)
        self.members = members = [
            first,
            *(Plant(ControlInputs(dataclasses.replace(model, goal=goal), "optimize")) for model in others),
        ]
        self.inputs = first.inputs
        self.model = first.model
        self.system = first.system
        self.free = ()
        self.conditions = first.conditions
        self.always = [check for each in members for check in each.always]
        self.final = [check for each in members for check in each.final]
        self.states = sum(each.states for each in members)
        self.size = sum(each.size - 1 for each in members) + 1
        self.flows = sum(each.flows for each in members)
        budgets = np.zeros(self.size - 1 - self.states, dtype=bool)
        self.infected = np.concatenate([*(each.infected[: each.states] for each in members), budgets])
        self.drawn = np.concatenate([*(each.drawn[: each.states] for each in members), budgets])
        self._u = first._u
        self._p = first._p
        self._join()
        self.path = cache(self._path)

    def _apart(self, x: ca.SX) -> list[ca.SX]:
        sizes = [each.states for each in self.members] + [
            each.size - 1 - each.states for each in self.members
        ]
        *parts, cost = ca.vertsplit(x, np.cumsum([0, *sizes, 1]).tolist())
        count = len(self.members)
        return [ca.vertcat(parts[at], parts[count + at], cost) for at in range(count)]

    def _together(self, xs: Sequence[ca.SX]) -> ca.SX:
        pairs = list(zip(self.members, xs, strict=True))
        states = [x[: each.states, 0] for each, x in pairs]
        budgets = [x[each.states : each.size - 1, 0] for each, x in pairs]
        return ca.vertcat(*states, *budgets, xs[0][-1])

    def _build(self, method: Method) -> None:
        for each in self.members:
            each.discretize(method)
        self._join()

    def _join(self) -> None:
        x = ca.SX.sym("x", self.size)
        before = ca.SX.sym("before", self.size)
        flows = ca.SX.sym("flows", self.flows)
        goes_on = ca.SX.sym("goes_on")
        common = [self._u, self._p, ca.SX.sym("clock", 2)]
        counts = ca.vertsplit(flows, np.cumsum([0, *(each.flows for each in self.members)]).tolist())
        steps = []
        rates = []
        openings = []
        endings = []
        closings = []
        for each, own, counted, earlier in zip(
            self.members, self._apart(x), counts, self._apart(before), strict=True
        ):
            steps.append(each.step(own, *common))
            rates.append(each.flow_rates(own, *common))
            openings.append(each.opening(own, *common, counted))
            endings.append(each.ending(own, *common, counted))
            closings.append(each._closing(own, *common, counted, earlier, goes_on))
        after, people, unmoved = zip(*steps, strict=True)

        def function(name: str, values: Sequence[ca.SX], *more: ca.SX) -> ca.Function:
            return ca.Function(name, [x, *common, *more], [ca.vertcat(ca.SX(0, 1), *values)])

        moved = [self._together(after), ca.vertcat(ca.SX(0, 1), *people), self._together(unmoved)]
        self.step = ca.Function("step", [x, *common], moved)
        self.flow_rates = function("rates", rates)
        self.opening = function("opening", openings, flows)
        self.ending = function("ending", endings, flows)
        self._closing = function("closing", closings, flows, before, goes_on)

    def switches(self, first: float, last: float) -> Floats:
        return np.unique(np.concatenate([each.switches(first, last) for each in self.members]))
