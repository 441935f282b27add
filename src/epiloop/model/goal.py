"""Reads a [goal] table."""

from collections.abc import Mapping
from types import MappingProxyType

from epiloop.model.definition import Condition, Formula, Goal, Parameter
from epiloop.model.expression import Call, Expression
from epiloop.model.policy import regions
from epiloop.model.schema import GoalTable
from epiloop.model.values import Values


def read_goal(table: GoalTable, values: Values, parameters: Mapping[str, Parameter]) -> Goal:
    place = values.document.place
    for name, (low, high) in table.controls.items():
        least, most = parameters[name].range if name in parameters else (low, high)
        if not least <= low <= high <= most:
            problem = f"should be [lowest, highest], within the range of {name}"
            raise values.fault(("goal", "controls", name), problem, code="M022")

    def conditions(key: str, texts: list[str]) -> tuple[Condition, ...]:
        found = []
        for at, text in enumerate(texts):
            tree = values.expression(text, "goal", key, at)
            if not _is_bound(tree):
                problem = 'should compare two values by <= or >=, as in "I / N <= 0.05"'
                raise values.fault(("goal", key, at), problem, code="M022")
            found.append(Condition(tree, place("goal", key, at), text))
        return tuple(found)

    cost = table.minimize
    return Goal(
        controls=MappingProxyType({name: (low, high) for name, (low, high) in table.controls.items()}),
        minimize=Formula(values.expression(cost, "goal", "minimize"), place("goal", "minimize"))
        if cost
        else None,
        always=conditions("always", table.always),
        final=conditions("finally", table.final),
        regions=tuple(regions(values, table.each, "goal", "each")),
    )


def _is_bound(tree: Expression) -> bool:
    if not isinstance(tree, Call):
        return False
    return all(map(_is_bound, tree.args)) if tree.op in ("and", "or") else tree.op in ("<", "<=", ">", ">=")
