"""Values given from outside the file: `--set`, `parameters=`, free parameters and sweeps."""

import contextlib
import dataclasses
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from epiloop.errors import InputError, suggest, warn
from epiloop.model.checks import check_model, check_range, check_restriction_acts
from epiloop.model.definition import POLICY, POPULATION, RESTRICTION, Formula, Model, Parameter, Policy
from epiloop.model.expansion.given import by_part, with_strata_of
from epiloop.model.expressions.tree import Expression, Floats, Name, Number, names
from epiloop.model.groups import part_names, split_selection
from epiloop.model.loading.group_values import by_selection, with_groups
from epiloop.model.loading.lint import lint_overrides
from epiloop.model.loading.parameter_parts import (
    ParameterPart,
    find_part,
    is_observation_parameter,
    values_with_parts,
)
from epiloop.model.measure_definition import MEASURES
from epiloop.model.measures.offers import with_named
from epiloop.model.measures.orders import TRIGGER_SETTINGS
from epiloop.model.sections.policy import DAILY_SETTINGS, MPC, is_restriction, read_policies, sensor_settings
from epiloop.model.sections.values import Values, is_number, is_timed
from epiloop.model.time_units import DAY
from epiloop.model.toml.document import Document, Layer, Table
from epiloop.model.toml.schema import PolicyTable, validated

_BY_GROUP = "Give values by group as in a model file: [0.2, 0.1] or {young = 0.2, old = 0.1}."


def resolve(model: Model, name: str) -> str:
    """The full name of a parameter, a policy's setting, a compartment (its initial value) or the population."""
    if name in model.parameters or name in model.compartments:
        return name
    if (of_policy := POLICY + re.sub(r"^polic(y|ies)\.|\bsensor\.", "", name)) in model.parameters:
        return of_policy
    if name.startswith(MEASURES):
        measure, _, key = name.removeprefix(MEASURES).partition(".")
        if (of_trigger := f"{POLICY}{measure}.{TRIGGER_SETTINGS.get(key, key)}") in model.parameters:
            return of_trigger
    if name == POPULATION and model.population:
        return name
    if name in model.species and (population := model.species[name].population):
        return population
    if model.expansion and name in model.expansion.parts and name not in model.expansion.declared.flows:
        hint = f"Name one of {', '.join(model.expansion.parts[name])}."
        raise InputError(
            "M034", f'"{name}" has a part for each group, and here it must be one value', hint=hint
        )
    valid = [*(full.removeprefix(POLICY) for full in model.parameters), *model.compartments, POPULATION]
    valid += [each.level for each in model.measures.values() if each.level not in model.parameters]
    whole, _, group = name.partition(".")
    is_group = whole in valid and any(group in stratum.groups for stratum in model.strata)
    hint = _BY_GROUP if is_group else suggest(name, valid)
    raise InputError("M012", f'model "{model.name}" has nothing named "{name}" to set', hint=hint)


def resolve_all(model: Model, given: Iterable[str]) -> set[str]:
    """The full names that are set by names which may stand for several parts, or for one group, as in beta[old]."""
    return {resolve(model, split_selection(part)[0]) for part in part_names(model, given)}


def setting(model: Model, name: str) -> Parameter:
    """Whatever `resolve` names, seen as a parameter."""
    if name in model.parameters:
        return model.parameters[name]
    formula = model.initial.get(name) if name in model.compartments else model.population
    bounds = (-np.inf if model.signed else 0.0, np.inf)
    return Parameter(
        formula.value if formula else Number(0.0), bounds, place=formula.place if formula else None
    )


def with_values(model: Model, values: Mapping[str, Expression]) -> Model:
    """The model with other values or expressions for names that `resolve` gave."""
    parameters = dict(model.parameters)
    initial = dict(model.initial)
    population = model.population
    for name, value in values.items():
        if name in parameters:
            parameters[name] = dataclasses.replace(parameters[name], value=value, place=None)
        elif name in model.compartments:
            initial[name] = Formula(value)
        else:
            population = Formula(value)
    changed = dataclasses.replace(
        model,
        parameters=MappingProxyType(parameters),
        initial=MappingProxyType(initial),
        population=population,
    )
    check_model(changed)
    return changed


def with_inputs(model: Model, names: Iterable[str]) -> Model:
    """The model in which each of `names` is a plain number, so that each run can have its own."""
    fixed = tuple(name for name in names if not _is_input(model, name))
    if not fixed:
        return model
    return model.cached(
        ("inputs", fixed), lambda: with_values(model, {name: _placeholder(model, name) for name in fixed})
    )


def _is_input(model: Model, name: str) -> bool:
    if name in model.compartments and name not in model.initial:
        return False
    value = setting(model, name).value
    return isinstance(value, Number) and not (
        value.value == 0 and name in sensor_settings(model, *DAILY_SETTINGS)
    )


def _placeholder(model: Model, name: str) -> Expression:
    if name in sensor_settings(model, *DAILY_SETTINGS):
        return Number(math.ulp(0.0))  # at exactly zero, daily reports would not be compiled
    low, high = setting(model, name).range
    return Number(min(max(0.0, low), high))


def by_name(given: Any) -> dict[str, Any]:
    """Values from a dictionary, a pandas Series, or a DataFrame with a row for each run or date."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(
            "U001", f"parameters must be a dictionary of names and values, not {type(given).__name__}"
        )
    if hasattr(given, "columns"):
        return {
            str(name): column if is_timed(column) else column.to_numpy() for name, column in given.items()
        }
    return {str(name): value for name, value in given.items()}


def apply(model: Model, given: Mapping[str, object] | None) -> tuple[Model, dict[str, Floats]]:
    """Split what a user gave into changes to the model, and numbers: one for all runs, or one for each."""
    given = by_name(given)
    stated = model = with_named(model, given)
    structural: dict[str, Expression] = {}
    numeric: dict[str, Floats] = {}
    model, rest = _apply_parts(*_apply_groups(model, _by_part(model, given)))
    is_in_days = model.time_unit == DAY
    for given_name, raw in rest.items():
        name = resolve(model, given_name)
        if name in numeric or name in structural:
            raise InputError("U001", f'"{given_name}" is set twice')
        _warn_if_unknown_to_planner(model, name)
        if not is_in_days and (_is_day(name) or any(name in policy.dimensions for policy in model.policies)):
            warn(f'"{given_name}" is taken in days, though a file states it in {model.time_unit.name}s')
        value = _read(model, name, raw)
        if isinstance(value, np.ndarray):
            _check_numbers(model, name, name, value)
            numeric[name] = value
        else:
            structural[name] = value
    if structural:
        model = with_values(model, structural)
    if len({len(value) for value in numeric.values() if value.ndim}) > 1:
        counts = ", ".join(f"{name} has {len(value)}" for name, value in numeric.items() if value.ndim)
        raise InputError("U001", f"arrays give one run for each value, so their lengths must agree: {counts}")
    model = with_inputs(model, numeric)
    lint_overrides(stated, model, numeric)
    return model, numeric


def _check_numbers(model: Model, name: str, label: str, values: Floats) -> None:
    check_range(label, values, setting(model, name).range)
    if name.startswith(RESTRICTION) and values.any():
        check_restriction_acts(model, name)


def _by_part(model: Model, given: Table) -> Table:
    """With names for the parts of what differs by a stratum that is written out."""
    if not (model.expansion and model.expansion.strata):
        return given
    selected: dict[str, Any] = {}
    for name, raw in given.items():
        groups = by_selection(with_strata_of(model.expansion, name), name, raw)
        selected |= (
            {f"{name}[{selection}]": each for selection, each in groups.items()} if groups else {name: raw}
        )
    return by_part(model, model.expansion, selected, _read)


def _apply_groups(model: Model, given: Table) -> tuple[Model, Table]:
    """Take in values by run and group, and a group's value of what had one for all. Arrays become parameters."""
    if not model.strata:
        return model, given
    selected: dict[str, dict[str, Any]] = {}
    rest = {}
    for given_name, raw in given.items():
        name, selection = split_selection(given_name)
        is_known = given_name in model.parameters or find_part(model, given_name)
        if selection and model.strata and not is_known and name in (*model.parameters, *model.compartments):
            selected.setdefault(name, {})[selection] = raw
        elif groups := by_selection(model, given_name, raw):
            selected.setdefault(resolve(model, given_name), {}).update(groups)
        else:
            rest[given_name] = raw
    if not selected:
        return model, rest
    parameters = dict(model.parameters)
    values = {}
    for name, groups in selected.items():
        if any(split_selection(other)[0] == name for other in rest):
            raise InputError("U001", f'"{name}" is set twice')
        arrays = {}
        for selection, raw in groups.items():
            label = f"{name}[{selection}]"
            array = _read(model, label, raw)
            if not isinstance(array, np.ndarray):
                raise InputError("U001", f'"{label}" needs a number, or a flat array with one for each run')
            _check_numbers(model, name, label, array)
            arrays[selection] = array
            if array.ndim:
                rest[label] = array
                parameters[label] = Parameter(Number(float(array[0])), setting(model, name).range)
        values[name] = with_groups(model, name, setting(model, name).value, arrays)
    return with_values(dataclasses.replace(model, parameters=MappingProxyType(parameters)), values), rest


def _apply_parts(model: Model, given: Table) -> tuple[Model, Table]:
    """Take in the names under which a fit gives its estimates. An array becomes a parameter of that name."""
    parts: dict[ParameterPart, Number | Name] = {}
    added = {}
    rest = dict(given)
    for given_name, raw in given.items():
        if given_name.isidentifier():
            continue  # a whole value
        if part := find_part(model, given_name):
            if part in parts or part.name in given:
                raise InputError("U001", f'"{given_name}" is set twice')
            value = _read(model, given_name, raw)
            if not isinstance(value, np.ndarray):
                raise InputError(
                    "U001", f'"{given_name}" needs a number, or a flat array with one for each run'
                )
            _check_numbers(model, part.name, given_name, value)
            if value.ndim:
                parts[part] = Name(given_name)
                added[given_name] = Parameter(Number(float(value[0])), setting(model, part.name).range)
            else:
                parts[part] = Number(float(value))
                del rest[given_name]
        elif is_observation_parameter(model, given_name) and np.ndim(raw) == 1:
            warn(f'"{given_name}" describes the reports, so the runs are not scaled or delayed by it')
            added[given_name] = Parameter(Number(0.0))
    if added or parts:
        model = dataclasses.replace(model, parameters=MappingProxyType({**model.parameters, **added}))
        model = with_values(model, values_with_parts(model, parts))
    return model, rest


def _warn_if_unknown_to_planner(model: Model, name: str) -> None:
    if (goal := model.goal) and name in model.parameters and any(each.assumed for each in model.policies):
        formulas = (*goal.formulas, *(budget.limit for budget in goal.budgets))
        if name not in goal.controls and any(name in names(each.value) for each in formulas):
            warn(f'the mpc policy still plans for the value of "{name}" in its file')


def apply_once(model: Model, given: Mapping[str, object] | None) -> tuple[Model, dict[str, Floats]]:
    """`apply`, where there is no place for a value for each run."""
    model, numeric = apply(model, given)
    for name, value in numeric.items():
        if value.ndim:
            raise InputError("U001", f'"{name}" takes one value here, not an array')
    return model, numeric


def with_given(model: Model, given: Mapping[str, object] | None) -> Model:
    """The model with what a user gave as its own values."""
    model, numeric = apply_once(model, given)
    if POPULATION not in model.parameters and numeric.get(POPULATION, 1) <= 0:
        raise InputError("M016", "population must be above 0")
    return with_values(model, {name: Number(float(n)) for name, n in numeric.items()}) if numeric else model


def with_policy(model: Model, table: Table | None) -> Model:
    """The model under the policy that a `[policy]` table describes, in days, in place of its own; or under none."""
    parameters = {name: entry for name, entry in model.parameters.items() if not name.startswith(POLICY)}
    policies: tuple[Policy, ...] = ()
    if table is not None:
        values = dataclasses.replace(given_values(model), unit=DAY)
        stated = validated(PolicyTable, table, values.document, "policy")
        policies, settings = read_policies({("policy",): stated}, values, parameters, model.flows, model.goal)
        parameters |= settings
    changed = dataclasses.replace(model, parameters=MappingProxyType(parameters), policies=policies)
    check_model(changed)
    return with_assumptions(changed)


def with_assumptions(model: Model) -> Model:
    """Give an mpc policy the model as it stands now to plan with, changed by the policy's `assumes`."""
    policy = next((policy for policy in model.policies if policy.kind == MPC), None)
    if policy is None:
        return model
    if len(model.policies) > 1:
        message = "an mpc policy must be the only policy, since its plans could not foresee another"
        raise InputError("M021", message, policy.place, "List all that is decided under the goal's controls.")
    for measure in model.measures.values():
        has_limits = measure.lead_time or measure.shortest_duration or measure.supply or measure.vaccinates
        if measure.level in policy.driven and has_limits:
            message = f'an mpc policy cannot keep to the times or the supply of the measure "{measure.name}"'
            raise InputError("M021", message, measure.place, "Give it a trigger, or plan it with optimize.")
    for change in model.changes:
        for name in {*change.set, *change.scale} & {*policy.driven}:
            stated = (change.at, change.until or change.at, change.set.get(name))
            is_plain = (
                name not in change.scale
                and not change.every
                and all(isinstance(each, Number) for each in stated)
            )
            if not (is_restriction(name) and is_plain) or (model.goal and model.goal.budgets):
                hint = (
                    "A change may set a restriction to one number on stated days, if the goal has no budget."
                )
                message = f'a change sets "{name}", which the mpc policy decides'
                raise InputError("M021", message, change.place, hint)
    assumed = with_given(model, policy.table.get("assumes"))
    for name in policy.driven:
        if not isinstance((entry := assumed.parameters[name]).value, Number):
            raise InputError(
                "M021", f'"{name}" must be one plain number for the mpc policy to decide it', entry.place
            )
    return dataclasses.replace(model, policies=(dataclasses.replace(policy, assumed=assumed),))


def given_values(model: Model) -> Values:
    document = Document({}, (Layer("the values given", Path.cwd(), {}),))
    return Values(
        document, model.start, {stratum.name: stratum.groups for stratum in model.strata}, model.time_unit
    )


def _by_group(name: str, text: str) -> object:
    """A list or table of numbers, written as in a model file."""

    def is_numeric(item: object) -> bool:
        if isinstance(item, dict | list):
            return all(map(is_numeric, item.values() if isinstance(item, dict) else item))
        return is_number(item)

    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        if is_numeric(found := tomllib.loads(f"value = {text}")["value"]):
            return found
    raise InputError("U001", f'"{name}" has no list or table of numbers', hint=_BY_GROUP)


def _is_day(name: str) -> bool:
    return name.startswith((POLICY, MEASURES)) and name.endswith((".at", ".until"))


def _read(model: Model, name: str, raw: Any) -> Expression | Floats:
    if isinstance(raw, float) and math.isfinite(raw):
        return np.asarray(raw)
    if isinstance(raw, Expression):
        return raw
    if type(raw).__name__ == "DataArray" and raw.ndim == 1 and is_timed(raw.to_series()):
        raw = raw.to_series()
    if type(raw).__name__ == "DataFrame" and raw.shape[1] == 1 and is_timed(raw.iloc[:, 0]):
        raw = raw.iloc[:, 0]
    if is_timed(raw):
        return given_values(model).value(raw, name)
    if type(raw).__name__ == "Series" and model.strata and raw.index.inferred_type == "string":
        raw = raw.to_dict()  # labels name groups, where numbers count runs
    if isinstance(raw, str | Mapping):
        values = given_values(model)
        if name.startswith(POLICY) or _is_day(name):
            values = dataclasses.replace(values, unit=DAY)
        absent = 0.0 if name in model.compartments else None
        if isinstance(raw, str) and raw.lstrip().startswith(("[", "{")):
            return values.value(_by_group(name, raw), name, absent=absent)
        tree = values.day(raw, name) if _is_day(name) else values.value(raw, name, absent=absent)
        return np.asarray(tree.value) if isinstance(tree, Number) else tree
    try:
        array = np.asarray(raw, dtype=float, order="C")  # a table's column is slow to read again and again
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        hint = "Give values by group as a dictionary." if array.ndim > 1 else ""
        raise InputError(
            "U001", f'"{name}" needs a finite number, or a flat array with one for each run', hint=hint
        )
    return array
