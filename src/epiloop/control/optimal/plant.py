"""The plant: a model, its cost and its constraints as CasADi functions of one short step.

The equations dx/dt = f(x, u, t) are discretised by a method of `discretization`, with u constant over the step.
A discrete-time model takes its own step.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np

from epiloop.compiler.backends.casadi import column, symbolic
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.ir.graph import Level
from epiloop.compiler.lowering.counters import weighted_counts
from epiloop.compiler.lowering.objective import (
    budget_violation,
    constraint_violations,
    daily_value,
    peak_value,
    running_cost,
)
from epiloop.compiler.lowering.scope import Scope
from epiloop.compiler.lowering.switches import find_switches, one_sided, search_switches
from epiloop.compiler.lowering.system import lower_scope
from epiloop.compiler.lowering.totals import allocation
from epiloop.control.inputs import ControlInputs
from epiloop.control.optimal.discretization import Method, runge_kutta
from epiloop.errors import InputError
from epiloop.model.definition import Condition
from epiloop.model.expressions.tree import Call, Floats
from epiloop.model.measure_definition import MEASURES

MOST_STATES = 400
# A check's `condition` when it is the value whose peak is minimised.
PEAK = -1
# The numbers that describe one step of a `TimeGrid`.
TIMING_SIZE = 5


@dataclass(frozen=True)
class Constraint:
    """A value that must stay at or under zero. `condition` is its place in `objective.conditions`."""

    node: int
    condition: int
    counts_flows: bool
    reads_controls: bool
    # It counts a flow that a control drives other than through infection, such as doses.
    is_supply: bool


class Plant:
    """Its state x holds the model's states on which anything depends, then a sum for each budget, then the cost.

    `step(x, u, p, clock)` takes the scaled controls u, the parameters named in `free`, and the step's start and
    length. It gives the next x, each counted flow's people, and x before any change at the step's end moved people.
    `opening` and `ending` read `(x, u, p, clock, flows a day)`.
    """

    def __init__(self, inputs: ControlInputs, free: Sequence[str] = ()) -> None:
        self.inputs = inputs
        self.model = model = inputs.model
        self.free = tuple(free)
        goal = inputs.goal
        for change in model.changes:
            if change.when is not None:
                hint = 'Give the change a day with "at", or plan one intervention with --once.'
                raise InputError("P010", 'a plan cannot foresee a change with "when"', change.place, hint)
        scope = Scope(model)
        self.system = system = lower_scope(scope, (), model.discrete)
        self.graph = graph = scope.graph
        sums = [
            *(daily_value(scope, budget.spent.value) for budget in goal.budgets),
            running_cost(scope),
        ]
        self._spent = [graph.leaf("spent", at, Level.STATE) for at in range(len(sums))]
        always = [(node, at) for at, each in enumerate(goal.always) for node in _parts(scope, each)]
        always += [(node, PEAK) for node in [peak_value(scope)] if node is not None]
        final = [[budget_violation(scope, each, self._spent[at])] for at, each in enumerate(goal.budgets)]
        final += [list(_parts(scope, each)) for each in goal.final]
        self.conditions = len(goal.always) + len(final)
        ends = [(node, len(goal.always) + at) for at, nodes in enumerate(final) for node in nodes]

        self._constants = {each.node: each.default for each in scope.inputs}
        self._u = ca.SX.sym("u", inputs.size)
        self._p = ca.SX.sym("p", len(free))
        self._controls = inputs.symbolic_leaves(scope.inputs, self._u)
        self._free = {each.node: self._p[free.index(each.name)] for each in scope.inputs if each.name in free}
        people = {leaf: system.dynamics.people(scope, name) for name, leaf in scope.counts.items()}
        spreading = {
            scope.counts[name] for name, flow in model.flows.items() if flow.gives.keys() & {*model.infected}
        }
        self._supplies = [
            leaf
            for leaf, node in people.items()
            if leaf not in spreading and graph.uses([node], self._controls)
        ]
        self.always = self._checks(always, people)
        self.final = self._checks(ends, people)
        read = set(graph.reachable(check.node for check in (*self.always, *self.final)))
        self._counted = [leaf for leaf in people if leaf in read]
        derivatives = [*system.dynamics.derivatives, *graph.substitute(sums, people)]
        derivatives = graph.substitute(
            [*derivatives, *(people[leaf] for leaf in self._counted)], self._passing(scope)
        )
        self._derivatives = self._emptying(graph.substitute(derivatives, system.size))
        self._timed = [*self._derivatives, *(check.node for check in self.always)]
        self._choose_states()
        self.discretize(runge_kutta)

    def discretize(self, method: Method) -> None:
        """Build the plant's functions with this method's step."""
        self._build(method)
        self.path = cache(self._path)

    def _checks(self, nodes: list[tuple[int, int]], people: dict[int, int]) -> list[Constraint]:
        """`people` holds the rate of each count, and gains those of the checks' weighted counts."""
        graph = self.graph
        found = []
        for node, condition in nodes:
            (closed,), integrands = weighted_counts(
                graph, graph.substitute([node], self.system.size), guarded=False
            )
            people |= dict(zip(integrands, graph.substitute(integrands.values(), people), strict=True))
            reads = (graph.uses([node], leaves) for leaves in (people, self._controls, self._supplies))
            found.append(Constraint(closed, condition, *reads))
        return found

    def _passing(self, scope: Scope) -> dict[int, int]:
        """A form with no jump for each total that is planned and passes between groups, or that has a priority."""
        found = {}
        for each in () if self.system.discrete else self.system.dynamics.transitions:
            if each.most is not None and (each.priority or self.graph.uses([each.most], self._controls)):
                state, count = next(change for change in each.changes if change[1] < 0)
                found[each.people] = allocation.planned(
                    scope, each.shares, scope.variables[state], -count, each.priority
                )
        return found

    def _emptying(self, derivatives: list[int]) -> list[int]:
        """A total stops when its source is empty. A plan keeps those that it draws on from running out instead."""
        graph = self.graph
        system = self.system
        tests = {}
        self._drawn: list[int] = []
        self._drained: list[int] = []
        for state in () if system.discrete else system.dynamics.drainable:
            variable = system.variables[state]
            takers = [
                each
                for each in system.dynamics.transitions
                if each.asked and dict(each.changes).get(state, 0) < 0
            ]
            empty = graph.zero
            if all(each.priority for each in takers):
                pass  # their smooth form stops by itself
            elif graph.uses([each.asked for each in takers if each.asked], self._controls):
                self._drawn.append(state)
            else:
                self._drained.append(state)
                empty = graph.add("<=", variable, graph.zero)
            tests[graph.add("==", variable, graph.zero)] = empty
        return graph.substitute(derivatives, tests)

    def _choose_states(self) -> None:
        """Keep the infected, and the states on which they, the cost or a constraint depend."""
        system = self.system
        groups = self.model.groups
        count = len(self.system.states)
        roots = [*self._derivatives[count:], *(check.node for check in (*self.always, *self.final))]
        kept = {*self._drawn} | {at for at in range(count) if system.states[at][0] in self.model.infected}
        # The transcription needs a state, even if the goal reads none.
        kept = kept or {0}
        while True:
            read = set(
                self.graph.reachable(
                    [*roots, *(n[at] for n in (self._derivatives, system.jumps) for at in kept)]
                )
            )
            if not (more := {at for at in range(count) if system.variables[at] in read} - kept):
                break
            kept |= more
        self._kept = sorted(kept)
        # Where each of the plant's states stands in a row of all the model's states.
        self.rows = np.arange(count * groups).reshape(count, groups)[self._kept].ravel()
        if len(self.rows) > MOST_STATES:
            message = (
                f"the plan would have {len(self.rows):,} states over all groups, and takes {MOST_STATES}"
            )
            raise InputError("P010", message, hint="Use fewer groups, or `stabilize`, which takes many.")
        self.states = len(self.rows)
        self.size = len(self.rows) + len(self._spent)
        # These two marks cover all of x but the cost.
        self.infected, self.drawn = np.zeros((2, self.size - 1), dtype=bool)
        self.infected[: self.states] = np.repeat(
            [system.states[at][0] in self.model.infected for at in self._kept], groups
        )
        self.drawn[: self.states] = np.repeat([at in self._drawn for at in self._kept], groups)
        # A measure's supply is all in the first group. A bound on the others, which stay at 0, would leave no interior.
        for place, at in enumerate(self._kept):
            if system.states[at][0].startswith(MEASURES):
                self.drawn[place * groups + 1 : (place + 1) * groups] = False

    def _at(
        self, nodes: Sequence[int], x: ca.SX, time: ca.SX, side: ca.SX, more: Mapping[int, ca.SX]
    ) -> list[ca.SX]:
        graph = self.graph
        groups = self.model.groups
        known = self._constants | self._controls | self._free | {graph.time: time, graph.side: side}
        for at, state in enumerate(self._kept):
            known[self.system.variables[state]] = x[at * groups : (at + 1) * groups]
        known |= {leaf: x[self.states + at] for at, leaf in enumerate(self._spent)}
        return symbolic(graph, nodes, known | dict(more), groups)

    def _build(self, method: Method) -> None:
        graph = self.graph
        system = self.system
        groups = self.model.groups
        x = ca.SX.sym("x", self.size)
        clock = ca.SX.sym("clock", 2)
        time, length = ca.vertsplit(clock)
        end = time + length
        # A rate that switches at either end of the step is read on the step's own side of the switch.
        side = time if system.discrete else time + length / 2
        count = len(system.states)
        sums = len(self._spent)
        nodes = one_sided(graph, [*(self._derivatives[at] for at in self._kept), *self._derivatives[count:]])

        def derivative(state: ca.SX, when: ca.SX) -> ca.SX:
            found = self._at(nodes, state, when, side, {})
            single = range(len(self._kept), len(self._kept) + sums)
            return ca.vertcat(
                *(each if at in single else column(each, groups) for at, each in enumerate(found))
            )

        rates = derivative(x, time)
        change = rates if system.discrete else method(derivative, x, time, length)
        after = x + length * change[: self.size]
        floored = set(self._drained)
        if method is not runge_kutta and not self.model.signed:
            # An implicit step can leave a fast stage that it empties just below zero, which the program forbids.
            floored = set(self._kept) - set(self._drawn)
        for at in np.flatnonzero(np.repeat([state in floored for state in self._kept], groups)).tolist():
            after[at] = ca.fmax(after[at], 0)
        # A hair later, so that rounding cannot put a move on the wrong side of the step that ends on it.
        jumps = [system.jumps[at] for at in self._kept]
        later = end + 1e-9
        moved = self._at(jumps, after, later, later, {graph.previous: time + 1e-9})
        unmoved = after
        after = ca.vertcat(*(column(each, groups) for each in moved), after[self.states :])
        given = [x, self._u, self._p, clock]
        self.step = ca.Function(
            "step", given, [after, length * change[self.size :, 0], unmoved], {"cse": True}
        )
        self.flow_rates = ca.Function("rates", given, [rates[self.size :, 0]])

        flows = ca.SX.sym("flows", len(self._counted) * groups)
        counts = {leaf: flows[at * groups : (at + 1) * groups] for at, leaf in enumerate(self._counted)}

        def read(checks: list[Constraint], state: ca.SX, when: ca.SX, at_side: ca.SX) -> list[ca.SX]:
            return self._at(one_sided(graph, [check.node for check in checks]), state, when, at_side, counts)

        def function(name: str, values: list[ca.SX], *more: ca.SX) -> ca.Function:
            return ca.Function(name, [*given, flows, *more], [ca.vertcat(ca.SX(0, 1), *values)])

        self.opening = function("opening", read(self.always, x, time, side))
        self.ending = function("ending", read(self.final, x, end, end))
        before = ca.SX.sym("before", self.size)
        goes_on = ca.SX.sym("goes_on")
        lefts = read(self.always, before, end, side)
        rights = read(self.always, x, end, end if system.discrete else later)
        worst = [self._worse_side(*each, goes_on) for each in zip(self.always, lefts, rights, strict=True)]
        self._closing = function("closing", worst, before, goes_on)
        self.flows = flows.numel()

    def _worse_side(self, check: Constraint, left: ca.SX, right: ca.SX, goes_on: ca.SX) -> ca.SX:
        """A check at a step's end. Where its limit or the state jumps there, it must hold on both sides."""
        graph = self.graph
        jumps = self.system.moved_at or graph.uses(one_sided(graph, [check.node]), [graph.side])
        if check.counts_flows or not jumps:
            return left
        both = right if self.system.discrete else ca.fmax(left, right)
        # The next period's own controls answer for its start.
        return ca.if_else(goes_on, both, left) if check.reads_controls else both

    def switches(self, first: float, last: float) -> Floats:
        """The times at which a rate jumps or bends, or people are moved."""
        graph = self.graph
        groups = self.model.groups
        if self.system.discrete:
            return np.empty(0)
        found = find_switches(graph, [*self._timed, *self.system.repeats])
        nodes = [*found.times, *self.system.moved_at]
        values = evaluate(graph, nodes, self._constants, groups)
        days = [found.days, *(values[node] for node in nodes)]
        if found.searched:
            days.append(search_switches(graph, found.searched, self._constants, groups, first, last))
        times = np.unique(np.concatenate(days))
        return np.asarray(times[(times > first) & (times < last)])

    def advance(
        self, x: ca.SX, counted: ca.SX, u: ca.SX, p: ca.SX, timing: ca.SX
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """One step of a `TimeGrid`: the next state, the flows counted so far in the day, and the checks there."""
        after, people, unmoved = self.step(x, u, p, timing[:2])
        counted = counted * timing[2] + people
        return after, counted, self._closing(after, u, p, timing[:2], counted * timing[3], unmoved, timing[4])

    def _path(self, steps: int) -> ca.Function:
        """A function of (x and counts, u for each step, p, ticks) for the same after each step, and the checks."""
        x = ca.SX.sym("x", self.size)
        counted = ca.SX.sym("c", self.flows)
        timing = ca.SX.sym("tick", TIMING_SIZE)
        after, more, checks = self.advance(x, counted, self._u, self._p, timing)
        ending = self.ending(after, self._u, self._p, timing[:2], more * timing[3])
        given = [ca.vertcat(x, counted), self._u, self._p, timing]
        return ca.Function("one", given, [ca.vertcat(after, more), checks, ending]).mapaccum(steps)


def _parts(scope: Scope, condition: Condition) -> Iterator[int]:
    """Each comparison that `and` joins is a constraint of its own, and so is each region."""
    tree = condition.value
    if isinstance(tree, Call) and tree.op == "and":
        for part in tree.args:
            yield from _parts(scope, replace(condition, value=part))
    else:
        yield from constraint_violations(scope, condition)
