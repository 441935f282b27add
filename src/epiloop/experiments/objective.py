"""The objective and constraints of a model's goal, for each run.

The engine evaluates them as it goes, so no violation hides between two reports.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.lowering.objective import ROUNDING
from epiloop.compiler.lowering.scope import BUDGET_EXCESS, COST, EXCESS, FINAL_EXCESS
from epiloop.engines.request import Request
from epiloop.experiments.ensemble import run_ensemble
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats


@dataclass(frozen=True, eq=False)
class GoalEvaluation:
    """For each run, the objective (`cost`) and each constraint's largest violation (`excess`), by its text.

    An excess is a share of the constraint's limit: 0.1 is 10% beyond it, and 0 or less holds.
    """

    cost: Floats
    excess: Mapping[str, Floats]

    @property
    def worst(self) -> Floats:
        return np.asarray(np.max([np.full(len(self.cost), -np.inf), *self.excess.values()], axis=0))

    def holds(self, tolerance: float = ROUNDING) -> NDArray[np.bool_]:
        return self.worst <= tolerance


def constraint_names(model: Model) -> dict[str, str]:
    """The name that reports each constraint's violation, and the constraint's text."""
    if model.goal is None:
        return {}
    always = {EXCESS.format(at): each.text for at, each in enumerate(model.goal.always)}
    budgets = {BUDGET_EXCESS.format(at): each.text for at, each in enumerate(model.goal.budgets)}
    final = {FINAL_EXCESS.format(at): f"{each.text} at the end" for at, each in enumerate(model.goal.final)}
    return always | budgets | final


def evaluate_goal(request: Request, engine: str) -> GoalEvaluation:
    """Run the request to the last of its times. Without a goal, or its `minimize`, the cost is the restriction."""
    constraints = constraint_names(request.model)
    end = float(request.times[-1])
    # The first time only opens the last day, over which a terminal constraint counts a flow.
    times = np.array([max(end - 1, 0.0), end])
    columns = run_ensemble(engine, replace(request, times=times, report=(COST, *constraints)))
    return GoalEvaluation(
        columns[COST][:, -1], {text: columns[name][:, -1] for name, text in constraints.items()}
    )
