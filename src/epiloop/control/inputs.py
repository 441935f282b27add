"""A goal's controls as one vector of shares, each from 0 at its lowest to 1 at its highest."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.lowering.scope import Input
from epiloop.errors import InputError, warn
from epiloop.model.checks import reachable_names
from epiloop.model.definition import Goal, Model
from epiloop.model.expressions.tree import Expression, Floats, Number, PerGroup, call
from epiloop.model.loading.overrides import with_policy, with_values


@dataclass(frozen=True, eq=False)
class Lever:
    """One control. It has the entries `part` of the vector, and each group takes the one that `of_group` gives."""

    name: str
    low: float
    high: float
    part: slice
    strata: tuple[str, ...]
    labels: tuple[str, ...]
    of_group: NDArray[np.int64]
    # The control's value while it is free, by which its input is found.
    stand_in: Number | PerGroup


class ControlInputs:
    """`model` has no policy and no change that acts on a control, and each control is an input of its graph."""

    def __init__(self, model: Model, task: str) -> None:
        self.goal = goal = goal_of(model, task)
        self.all: list[Lever] = []
        self.size = 0
        for name, (low, high) in goal.controls.items():
            if not math.isfinite(high - low):
                place = model.document.place("goal", "controls", name)
                raise InputError("M022", f'the control "{name}" needs finite bounds', place)
            self._add(model, name, low, high, goal.separate.get(name, ()))
        self.stated = _unattended(model, goal)
        self.model = with_values(self.stated, {lever.name: lever.stand_in for lever in self.all})
        counts = [len(lever.labels) for lever in self.all]
        self.low = np.repeat([lever.low for lever in self.all], counts)
        self.high = np.repeat([lever.high for lever in self.all], counts)

    def _add(self, model: Model, name: str, low: float, high: float, by: Sequence[str]) -> None:
        axes = [at for at, stratum in enumerate(model.strata) if stratum.name in by]
        of_group = np.zeros(model.groups, dtype=np.int64)
        for axis in axes:
            of_group = of_group * model.shape[axis] + np.indices(model.shape)[axis].ravel()
        labels = tuple(map("/".join, itertools.product(*(model.strata[axis].groups for axis in axes))))
        part = slice(self.size, self.size + len(labels))
        strata = tuple(model.strata[a].name for a in axes)
        stand_in = (
            PerGroup(np.full(model.groups, float(low)), sum(1 << at for at in axes)) if axes else Number(low)
        )
        self.all.append(Lever(name, low, high, part, strata, labels, of_group, stand_in))
        self.size += len(labels)

    def __iter__(self) -> Iterator[Lever]:
        return iter(self.all)

    def values(self, shares: Floats) -> Floats:
        """The controls in their own units. The last axis is the vector's."""
        return np.asarray(np.clip(self.low + shares * (self.high - self.low), self.low, self.high))

    def bound(self, inputs: Sequence[Input], shares: Any) -> dict[int, Any]:
        """Each control's leaf in terms of a symbolic vector."""
        found = {}
        for lever, each in itertools.product(self.all, inputs):
            by_group = isinstance(lever.stand_in, PerGroup) and each.default is lever.stand_in.values
            if by_group or each.name == lever.name:
                own = lever.low + (lever.high - lever.low) * shares[lever.part]
                found[each.node] = ca.vec(own[lever.of_group.tolist()]) if by_group else own
        return found

    def expressions(self, entry: Callable[[int], Expression]) -> dict[str, Expression]:
        """Each control's value, given an expression for each entry of the vector."""
        found: dict[str, Expression] = {}
        for lever in self.all:
            parts = [entry(at) for at in range(lever.part.start, lever.part.stop)]
            if isinstance(lever.stand_in, Number):
                found[lever.name] = parts[0]
            elif len(numbers := [part.value for part in parts if isinstance(part, Number)]) == len(parts):
                found[lever.name] = PerGroup(np.array(numbers)[lever.of_group], lever.stand_in.given)
            else:
                masks = [
                    PerGroup(1.0 * (lever.of_group == at), lever.stand_in.given) for at in range(len(parts))
                ]
                terms = [call("*", mask, part) for mask, part in zip(masks, parts, strict=True)]
                while len(terms) > 1:  # in pairs, which keeps the tree shallow
                    terms = [call("+", *terms[at : at + 2]) for at in range(0, len(terms), 2)]
                found[lever.name] = terms[0]
        return found

    def names(self) -> list[str]:
        """A name for each entry, such as u[65+]."""
        return [
            f"{lever.name}[{label}]" if lever.strata else lever.name
            for lever in self.all
            for label in lever.labels
        ]

    def check_they_act(self, initial: bool = False) -> None:
        """Refuse a control on which no flow depends, which would otherwise be 'optimised' to its cheapest.

        A control may act through the initial values only with `initial`.
        """
        model = self.model
        formulas = [flow.value for flow in model.flows.values()]
        for stratum in model.strata:
            formulas += [weight.value for weight, _ in stratum.transmission]
            formulas += [movement.rate.value for movement in stratum.movement.values()]
        formulas += [move.amount for change in model.changes for move in change.moves]
        formulas += [formula.value for formula in model.initial.values()]
        used = {name for formula in formulas for name in reachable_names(model, formula)}
        for lever in self.all:
            if lever.name not in used and not lever.name.startswith("restriction"):
                place = model.document.place("goal", "controls", lever.name)
                raise InputError("M022", f'no flow depends on the control "{lever.name}"', place)
        for name, formula in () if initial else model.initial.items():
            for control in reachable_names(model, formula.value) & self.goal.controls.keys():
                message = f'the initial value of "{name}" depends on the control "{control}"'
                raise InputError("M022", message, formula.place, "Give the start a parameter of its own.")

    def check_cost(self) -> None:
        goal = self.goal
        if not (goal.minimize or goal.minimize_peak) and set(goal.controls) != {"restriction"}:
            example = " + ".join(goal.controls)
            place = self.model.document.place("goal")
            hint = f'Add minimize = "{example}", or another cost.'
            raise InputError("M022", "the goal does not say what its controls cost", place, hint)


def goal_of(model: Model, task: str) -> Goal:
    if model.goal is None or not model.goal.controls:
        hint = 'Add [goal] with controls = { restriction = [0, 1] } and, say, always = ["I / N <= 0.05"].'
        message = f'model "{model.name}" has no goal with controls to {task}'
        raise InputError("M022", message, model.document.place("goal"), hint)
    return model.goal


def _unattended(model: Model, goal: Goal) -> Model:
    """The model without whatever else would set the controls."""
    for change in model.changes:
        for name in {*change.set, *change.scale} & goal.controls.keys():
            warn(f'the changes to "{name}" are left out, because it is a control')
    return with_policy(without_changes_to_controls(model, goal), None)


def without_changes_to_controls(model: Model, goal: Goal) -> Model:
    changes = []
    for change in model.changes:
        kept = [
            {k: v for k, v in each.items() if k not in goal.controls} for each in (change.set, change.scale)
        ]
        if any(kept) or change.moves or change.assign:
            changes.append(dataclasses.replace(change, set=kept[0], scale=kept[1]))
    return dataclasses.replace(model, changes=tuple(changes))
