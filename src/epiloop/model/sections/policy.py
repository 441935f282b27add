"""Reads a [policy] table. Each of its numbers becomes a parameter, so that it can be set, swept and tuned."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from epiloop.errors import InputError, suggest, warn
from epiloop.model.definition import POLICY, RESTRICTION, Flow, Goal, Model, Parameter, Policy, Region
from epiloop.model.expressions.parser import NAME
from epiloop.model.expressions.tree import Expression, Name, Number, PerGroup, calls, factors, names
from epiloop.model.rules import CALLBACK, RULES
from epiloop.model.rules.base import ANY, FROM_ZERO, MOST_LEVELS, SHARE, Rule
from epiloop.model.sections.values import Values
from epiloop.model.time_units import Dimension
from epiloop.model.toml.document import Table
from epiloop.model.toml.lines import KeyPath
from epiloop.model.toml.schema import PolicyTable, unknown_key

MPC = "mpc"
MOST_REGIONS = 200
# With any of these above zero, a sensor gives one report a day.
DAILY_SETTINGS = ("noise", "missing", "spread")

_SHARED_KEYS = ("kind", "watch", "each", "at", "review", "lag", "sensor")
# Those of the shared keys, and of a sensor's, that are a time.
_TIMES = ("at", "until", "review", "lag", "delay", "spread", "average")
SENSOR = {
    "delay": (FROM_ZERO, "days by which reports are late"),
    "spread": (FROM_ZERO, "standard deviation of the delay, in days"),
    "seen": (FROM_ZERO, "share of the true value that is reported"),
    "average": (FROM_ZERO, "days in the moving average"),
    "noise": (FROM_ZERO, "standard deviation of a day's report, over its mean"),
    "missing": (SHARE, "probability that a day's report never comes"),
    "false_negative": (SHARE, "share of true cases that a test misses"),
    "false_positive": (SHARE, "share of everyone else that a test takes for cases"),
}


def read_policies(
    tables: Mapping[KeyPath, PolicyTable],
    values: Values,
    parameters: Mapping[str, Parameter],
    flows: Mapping[str, Flow],
    goal: Goal | None,
) -> tuple[tuple[Policy, ...], dict[str, Parameter]]:
    """The policies that stand at the given paths, and the parameters that hold their settings."""
    policies: list[Policy] = []
    settings: dict[str, Parameter] = {}
    for path, table in tables.items():
        reader = _PolicyReader(table, path, values, parameters, flows)
        policies += reader.policies(goal)
        if settings.keys() & reader.settings.keys():
            raise values.fault(path, "has the name of another policy's setting", "Rename it.", "M014")
        settings |= reader.settings
    return tuple(policies), settings


def regions(values: Values, stratum: str | None, *path: str | int) -> list[Region]:
    """The axis and index of each group of the stratum that `each` names."""
    if stratum is None:
        return [None]
    axis = values.stratum(stratum, *path)
    if (count := len(values.axes[stratum])) > MOST_REGIONS:
        raise values.fault(path, f"has {count:,} groups, and the limit is {MOST_REGIONS}", code="M011")
    return [(axis, index) for index in range(count)]


def setting_of(policy: Policy, key: str, series: str = "") -> str | None:
    """The parameter that holds a setting, which a sensor may have for each watched series."""
    spellings = (f"{policy.prefix}{key}.{series}", policy.prefix + key)
    return next((name for name in spellings if name in policy.paths), None)


def sensor_settings(model: Model, *keys: str) -> list[str]:
    """The parameters that hold the given settings of every sensor."""
    paths = {name: path for policy in model.policies for name, path in policy.paths.items()}
    return [name for name, path in paths.items() if path[0] == "sensor" and path[1] in keys]


def is_noisy(model: Model) -> bool:
    return bool(model.policies) and any(
        model.parameters[name].value != Number(0.0) for name in sensor_settings(model, "noise", "missing")
    )


def policy_table(policy: Policy, written: Table) -> dict[str, Any]:
    """The policy's table as it was stated, with the settings in `written` put in their places."""

    def put(table: Any, path: KeyPath, value: object) -> Any:
        if not path:
            return value
        if isinstance(path[0], int):
            return [value if at == path[0] else item for at, item in enumerate(table)]
        return {**(table or {}), path[0]: put((table or {}).get(path[0]), path[1:], value)}

    table = dict(policy.table)
    for name, path in policy.paths.items():
        if name in written and path[0] != "goal":
            table = put(table, path, written[name])
    return table


class _PolicyReader:
    def __init__(
        self,
        table: PolicyTable,
        path: KeyPath,
        values: Values,
        parameters: Mapping[str, Parameter],
        flows: Mapping[str, Flow],
    ) -> None:
        self.table = table
        self.path = path
        self.values = values
        self.parameters = parameters
        self.flows = flows
        self.prefix = POLICY + "".join(f"{name}." for name in path[1:2])
        self.settings: dict[str, Parameter] = {}
        self.paths: dict[str, KeyPath] = {}
        self.dimensions: dict[str, Dimension] = {}

    def fault(self, keys: KeyPath, problem: str, hint: str = "", code: str = "M021") -> InputError:
        return self.values.fault((*self.path, *keys), problem, hint, code)

    def setting(
        self,
        name: str,
        raw: object,
        bounds: tuple[float, float],
        about: str,
        *keys: str | int,
        dimension: Dimension | None = None,
    ) -> None:
        if raw is None:
            raise self.fault((), f'needs "{name}": the {about}')
        path = (*self.path, *keys)
        if keys[keys[0] == "sensor"] in _TIMES:
            dimension = "time"
        if dimension:
            self.dimensions[self.prefix + name] = dimension
        value = raw if isinstance(raw, Name | Number) else self.in_days(raw, path, dimension)
        self.add(name, Parameter(value, bounds, None, about, self.values.document.place(*path)), *keys)

    def in_days(self, raw: object, path: KeyPath, dimension: Dimension | None) -> Expression:
        unit = self.values.unit
        if path[len(self.path) :] in (("at",), ("until",)):
            return self.values.day(raw, *path)
        value = self.values.value(raw, *path)
        if dimension == "rate":  # a setting stays a plain number, so that it can be tuned
            return Number(value.value / unit.days) if isinstance(value, Number) else unit.rate(value)
        return unit.duration(value) if dimension else value

    def add(self, name: str, parameter: Parameter, *keys: str | int) -> None:
        self.settings[self.prefix + name] = parameter
        self.paths[self.prefix + name] = keys

    def policies(self, goal: Goal | None) -> list[Policy]:
        table = self.table
        rule = self.rule()
        stated = table.model_extra or {}
        for key, (bounds, about, default, dimension) in rule.settings.items():
            raw = stated.get(key)
            if raw is None and default is not None:
                raw = Name(self.prefix + default) if isinstance(default, str) else Number(float(default))
            self.setting(key, raw, bounds, about, key, dimension=dimension)
        match rule.actuation:
            case "effort":
                driven = self.effort()
            case "levels":
                driven = self.levels(rule)
            case "callback":
                driven = self.callback()
            case "plan":
                driven = self.plan(goal)
        review = table.review if "review" in table.model_fields_set else Number(float(rule.default_review))
        self.setting("review", review, rule.review_range, "days between decisions", "review")
        self.setting("lag", table.lag, FROM_ZERO, "days from a decision to its effect", "lag")
        self.setting("at", table.at, ANY, "day of the first decision", "at")
        watched = self.watched(rule)
        self.sensor(watched)
        among = table.sensor.among
        policy = Policy(
            kind=rule.kind,
            watched=MappingProxyType(watched),
            driven=driven,
            prefix=self.prefix,
            paths=MappingProxyType(self.paths),
            table=_in_order(table, rule),
            levels=len(next(iter(table.levels.values()))) if table.levels else 0,
            seniors=self.seniors(),
            among=None if among is None else self.values.expression(among, *self.path, "sensor", "among"),
            rule=table.rule,
            dimensions=MappingProxyType(self.dimensions),
            place=self.values.document.place(*self.path, "watch"),
        )
        found = regions(self.values, table.each, *self.path, "each")
        return [dataclasses.replace(policy, region=region) for region in found]

    def rule(self) -> Rule:
        table = self.table
        known = dict.fromkeys(
            [*PolicyTable.model_fields, *(key for each in RULES.values() for key in each.keys)]
        )
        for key in table.model_extra or {}:
            if key not in known:
                raise unknown_key(self.values.document, (*self.path, key), known)
        if table.watch is None:
            raise self.fault((), 'needs "watch": the expression that it watches', code="M004")
        if len(self.path) > 1 and (not NAME.fullmatch(str(self.path[1])) or self.path[1] == "sensor"):
            raise self.fault((), "is not a valid name for a policy", code="M014")
        kind = table.kind or (CALLBACK.kind if table.rule is not None else None)
        kinds = [name for name in RULES if name != CALLBACK.kind]
        if kind is None:
            raise self.fault((), 'needs "kind"', suggest("", kinds), "M004")
        if kind not in RULES:
            raise self.fault(("kind",), f'is "{kind}", which is not a rule', suggest(kind, kinds), "M004")
        own = RULES[kind].keys
        for key in sorted(table.model_fields_set - {*own, *_SHARED_KEYS}):
            owner = next(other for other in RULES.values() if key in other.keys)
            if kind == MPC and key in RULES["smooth"].settings:
                warn(f'the mpc policy plans by the goal alone, so its "{key}" is not used')
                continue
            problem = f"belongs to the {owner.kind} rule, not to {kind}"
            raise self.fault((key,), problem, f"It takes {', '.join(own)}.")
        return RULES[kind]

    def parameter(self, name: object, *keys: str | int) -> Parameter:
        if not isinstance(name, str) or name not in self.parameters:
            hint = suggest(str(name), self.parameters)
            raise self.fault(keys, f'names "{name}", which is not a parameter', hint, "M012")
        return self.parameters[name]

    def effort(self) -> tuple[str, ...]:
        """A rule whose effort takes one parameter from its standing value to its level."""
        table = self.table
        name = table.drives
        if not isinstance(name, str):
            raise self.fault(
                ("drives",), "takes one parameter", "Give each of several its own [policies.NAME]."
            )
        bounds = self.parameter(name, "drives").range
        level = _full_level(name, self.flows) if table.level is None else table.level
        self.setting("level", level, bounds, f"value of {name} when the rule acts in full", "level")
        if table.standing is not None or is_restriction(name):
            self.setting(
                "standing", table.standing or 0, bounds, f"value of {name} when the rule rests", "standing"
            )
        return (name,)

    def levels(self, rule: Rule) -> tuple[str, ...]:
        table = self.table
        edges: list[object] = [*(rule.default_edges or ())] if table.edges is None else table.edges
        if not edges or len(edges) >= MOST_LEVELS:
            raise self.fault(
                (), f'needs "edges": 1 to {MOST_LEVELS - 1} reported values at which a level begins'
            )
        if not table.levels:
            raise self.fault((), 'needs "levels": for each driven parameter, its value at each level')
        for at, edge in enumerate(edges):
            self.setting(f"edge_{at + 1}", edge, ANY, f"value at which level {at + 2} begins", "edges", at)
        for name, stated in table.levels.items():
            bounds = self.parameter(name, "levels", name).range
            if len(stated) != len(edges) + 1:
                problem = f"has {len(stated)} values, and {len(edges)} edges make {len(edges) + 1} levels"
                raise self.fault(("levels", name), problem)
            for at, raw in enumerate(stated):
                self.setting(f"{name}.{at + 1}", raw, bounds, f"{name} at level {at + 1}", "levels", name, at)
        table.edges = edges
        return tuple(table.levels)

    def callback(self) -> tuple[str, ...]:
        """A Python function, which may set each driven parameter to any value within its bounds."""
        table = self.table
        if not callable(table.rule):
            raise self.fault(("rule",), "should be a Python function, which a file cannot hold")
        listed = table.drives if isinstance(table.drives, list | tuple | Mapping) else [table.drives]
        if not listed:
            raise self.fault(("drives",), "names no parameter")
        for name in listed:
            allowed = self.parameter(name, "drives").range
            bounds = listed[name] if isinstance(listed, Mapping) else allowed
            if not isinstance(bounds, list | tuple) or len(bounds) != 2 or any(end in ANY for end in bounds):
                hint = f"Write drives = {{ {name} = [lowest, highest] }}."
                raise self.fault(("drives",), f'needs bounds for "{name}"', hint)
            for at, end in enumerate(("lowest", "highest")):
                self.setting(f"{name}.{end}", bounds[at], allowed, f"{end} {name}", "drives", name, at)
        return tuple(dict.fromkeys(listed))

    def plan(self, goal: Goal | None) -> tuple[str, ...]:
        """Model predictive control (MPC), which plans the goal's control inputs anew at each review."""
        table = self.table
        if goal is None or not goal.controls:
            raise self.fault((), "needs a [goal] with controls", "Add controls = { restriction = [0, 1] }.")
        if table.each or goal.separate:
            hint = "Control contact layers, or give each group a parameter of its own."
            raise self.fault((), 'plans one value of each control for everyone, so it takes no "each"', hint)
        listed = table.drives if isinstance(table.drives, list | tuple) else [table.drives]
        if "drives" in table.model_fields_set and sorted(map(str, listed)) != sorted(goal.controls):
            problem = f"differs from the goal's controls, which mpc drives: {', '.join(goal.controls)}"
            raise self.fault(("drives",), problem, "Leave it out.")
        has_end = table.until is not None or goal.final or goal.budgets
        if has_end and "horizon" in table.model_fields_set:
            problem = 'does not go with "until", budgets or final conditions: every plan then reaches the end'
            raise self.fault(("horizon",), problem)
        if table.until is not None:
            self.setting("until", table.until, (1.0, 36_500.0), "day on which the plans end", "until")
        elif has_end:
            about = "day on which the plans end; 0 is the last day of the run"
            self.add("until", Parameter(Number(0.0), FROM_ZERO, about=about), "goal", "until")
        for name, bounds in goal.controls.items():
            self.parameter(name)
            if {*ANY} & {*bounds}:
                raise self.fault((), f'needs finite bounds for the control "{name}"')
            for end, bound in zip(("lowest", "highest"), bounds, strict=True):
                self.add(
                    f"{name}.{end}",
                    Parameter(Number(bound), bounds, about=f"{end} {name}"),
                    "goal",
                    name,
                    end,
                )
        return tuple(goal.controls)

    def watched(self, rule: Rule) -> dict[str, Expression]:
        raw = self.table.watch
        if isinstance(raw, str):
            return {raw: self.values.expression(raw, *self.path, "watch")}
        named = {text: text for text in raw if isinstance(text, str)} if isinstance(raw, list) else raw
        if rule.decide or not isinstance(named, Mapping) or not 0 < len(named) == len(raw):
            raise self.fault(("watch",), "should be an expression in quotes", code="M004")
        return {name: self.values.expression(text, *self.path, "watch", name) for name, text in named.items()}

    def sensor(self, watched: Mapping[str, Expression]) -> None:
        for key, (bounds, about) in SENSOR.items():
            raw = getattr(self.table.sensor, key)
            if not (isinstance(raw, Mapping) and raw.keys() & watched.keys()):
                self.setting(key, raw, bounds, about, "sensor", key)
                continue
            for name in raw.keys() ^ watched.keys():
                raise self.fault(
                    ("sensor", key), f'needs a value for each watched series, and differs in "{name}"'
                )
            for name, item in raw.items():
                self.setting(f"{key}.{name}", item, bounds, about, "sensor", key, name)

    def seniors(self) -> PerGroup | None:
        if (labels := self.table.seniors) is None:
            return None
        if not (labels and self.values.axes):
            raise self.fault(("seniors",), "should list groups of a stratum", code="M030")
        return PerGroup(self.values.per_group(dict.fromkeys(labels, 1), (*self.path, "seniors"), 0.0))


def _in_order(table: PolicyTable, rule: Rule) -> Table:
    """The stated keys in one order, since the model's text identifies the job that a chunk note belongs to."""
    stated = table.model_dump(exclude_unset=True, warnings=False)
    order = list(PolicyTable.model_fields)
    after_levels = order.index("levels") + 1
    order[after_levels:after_levels] = rule.settings
    return {key: stated[key] for key in order if key in stated} | stated


def is_restriction(name: str) -> bool:
    return name.partition(".")[0] == RESTRICTION


def _full_level(drives: str, flows: Mapping[str, Flow]) -> Expression | None:
    """Where it is plain what acting in full means: all contacts cut, or no transmission."""
    if is_restriction(drives):
        return Number(1.0)
    users = [flow.value for flow in flows.values() if drives in names(flow.value)]
    if users and all(calls(value, "contact") and drives in factors(value) for value in users):
        return Number(0.0)
    return None
