"""A policy as declared: which settings each rule has, their ranges and their defaults."""

import math
from collections.abc import Mapping
from typing import Any

from epiloop.errors import suggest
from epiloop.model.definition import POLICY, RESTRICTION, Flow, Parameter, Policy
from epiloop.model.expression import Expression, Name, Number, calls, factors, names
from epiloop.model.schema import PolicyTable
from epiloop.model.values import Values

_ANY = (-math.inf, math.inf)
_FROM_ZERO = (0.0, math.inf)
_POSITIVE = (math.ulp(0.0), math.inf)

# Setting: its range, what it means, and its default (None where it must be given).
_RULES: Mapping[str, Mapping[str, tuple[tuple[float, float], str, Expression | None]]] = {
    "smooth": {
        "ceiling": (_POSITIVE, "reported value at which the rule acts in full", None),
        "power": (_POSITIVE, "higher acts earlier", Number(1.0)),
    },
    "threshold": {
        "on": (_ANY, "reported value at which the rule switches on", None),
        "off": (_ANY, "reported value below which it switches off", Name(POLICY + "on")),
        "hold": (_FROM_ZERO, "least days that it stays on", Number(0.0)),
    },
}
_SENSOR = {
    "delay": "days by which reports are late",
    "seen": "share of the true value that is reported",
    "average": "days in the moving average",
}


def read_policy(
    table: PolicyTable, values: Values, parameters: Mapping[str, Parameter], flows: Mapping[str, Flow]
) -> tuple[Policy, dict[str, Parameter]]:
    """The policy, and the parameters that hold its settings."""
    place = values.document.place
    if table.drives not in parameters:
        problem = f'names "{table.drives}", which is not a parameter'
        raise values.fault(("policy", "drives"), problem, suggest(table.drives, parameters), "M012")
    rule = _RULES[table.kind]
    for kind, others in _RULES.items():
        for key in others.keys() - rule.keys():
            if getattr(table, key) is not None:
                problem = f"belongs to the {kind} rule, not to {table.kind}"
                raise values.fault(("policy", key), problem, f"Its settings are {', '.join(rule)}.", "M021")

    settings = {}

    def setting(
        raw: Any, bounds: tuple[float, float], about: str, default: Expression | None, *path: str
    ) -> None:
        value = default if raw is None else values.expression(raw, "policy", *path)
        if value is None:
            raise values.fault(("policy",), f'needs "{path[-1]}": the {about}', code="M021")
        settings[POLICY + path[-1]] = Parameter(value, bounds, None, about, place("policy", *path))

    for key, (bounds, about, default) in rule.items():
        setting(getattr(table, key), bounds, about, default, key)
    about = f"value of {table.drives} when the rule acts in full"
    setting(table.level, parameters[table.drives].range, about, _full_level(table.drives, flows), "level")
    setting(table.review, _FROM_ZERO, "days between decisions; 0 acts continuously", None, "review")
    for key, about in _SENSOR.items():
        setting(getattr(table.sensor, key), _FROM_ZERO, about, None, "sensor", key)
    first_day = Number(0.0) if table.at is None else values.day(table.at, "policy", "at")
    settings[POLICY + "at"] = Parameter(
        first_day, about="day of the first decision", place=place("policy", "at")
    )
    watch = values.expression(table.watch, "policy", "watch")
    return Policy(table.kind, watch, table.drives, POLICY, place("policy", "watch")), settings


def _full_level(drives: str, flows: Mapping[str, Flow]) -> Expression | None:
    """Where it is plain what acting in full means: all contacts cut, or no transmission."""
    if drives.partition(".")[0] == RESTRICTION:
        return Number(1.0)
    users = [flow.value for flow in flows.values() if drives in names(flow.value)]
    if users and all(calls(value, "contact") and drives in factors(value) for value in users):
        return Number(0.0)
    return None
