"""The model without delays that has the same equilibria, and the same R0.

At rest a lag is the present value. A fixed stay of length d, beside other exits at the rate μ, is completed with the
probability exp(-μ d) and lasts (1 - exp(-μ d)) / μ on average. So is an exponential stay that ends at the rate
μ / (exp(μ d) - 1). How fast an outbreak grows, and what is stable, are not the same: see `spectrum`.
"""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from epiloop.analysis.vector_field import DelayedField, VectorField
from epiloop.compiler.lowering.lags import LEAST_DELAY
from epiloop.errors import InputError
from epiloop.model.agent_definition import DWELL_FEATURE, Dwell
from epiloop.model.checks import check_model
from epiloop.model.definition import Formula, Model
from epiloop.model.delays import fixed_dwells, lagged_stays
from epiloop.model.expressions.tree import Call, Expression, Floats, Name, Number, call
from epiloop.model.toml.document import Document

# In days. It stands for a stay of no length, whose rate would be infinite.
_SHORTEST_STAY = 1e-6
_USE_DWELL = (
    'Write a stay of fixed length as a flow with rate = "1 / d" and dwell = "fixed", beside any other exits.'
)


def refusal(model: Model, reason: str) -> InputError:
    message = f"analyze and linearize cannot follow the lags of this model: {reason}"
    return InputError("S009", message, model.document.place("flows"), _USE_DWELL)


def delayed_field(model: Model, values: Mapping[str, Floats], day: float = 0.0) -> DelayedField:
    """The model as it is run and linearised. Discrete time has no fixed dwell time, so there a lag stays a lag."""
    return DelayedField(model if model.discrete else with_stays(model), values, day)


def equivalent_field(delayed: DelayedField) -> VectorField:
    delayed.system  # noqa: B018 - what the engine refuses is reported first
    lagged = dataclasses.replace(delayed, model=without_dwells(with_stays(delayed.model)))
    system = lagged.system
    field = VectorField(without_lags(lagged.model), delayed.values, delayed.time)
    try:
        check_model(field.model)
    except InputError as error:
        raise refusal(field.model, f"at rest, {error.message}") from None
    # Where a lag cancels the present value, as in x' = a - lag(a), the past settles the equilibrium.
    leaves = [lag.leaf for lag in system.lags if lag.leaf is not None]
    if _rank(lagged, list(system.rates[: len(system.states)]), leaves) > _rank(
        field, field.right_hand_side, []
    ):
        raise refusal(
            field.model, "at rest a lag cancels another flow, which leaves a compartment undetermined"
        )
    return field


def _rank(field: VectorField, rates: list[int], leaves: list[int]) -> int:
    """The dimension of the span of the rates of change, at random values of the states and of `leaves`."""
    rng = np.random.default_rng(0)
    groups = field.model.groups
    count = len(rates) * groups + 20
    scale = np.abs(field.initial()).mean() or 1.0
    known = field.known(scale * rng.uniform(0.5, 1.5, (count, len(rates), groups)))
    for leaf in leaves:
        known[leaf] = scale * rng.uniform(
            0.05, 0.15, (count, groups if field.system.graph[leaf].grouped else 1)
        )
    samples = np.nan_to_num(field.evaluate(rates, known).reshape(count, -1))
    sizes = np.abs(samples).max(axis=0)
    is_still = sizes <= 1e-13 * scale
    return int(np.linalg.matrix_rank(samples / np.where(is_still, np.inf, sizes), tol=1e-9))


def with_stays(model: Model) -> Model:
    """The same model, in which a compartment that is left by the lag of its only inflow has a fixed dwell time."""
    flows = dict(model.flows)
    dwell = dict(model.individuals.dwell)
    features = dict(model.individuals.features)
    for name, stay in lagged_stays(model).items():
        if stay.flaw is None:
            length = call("max", stay.length, _SHORTEST_STAY)
            if model.discrete:  # a delay rounds up to whole days
                length = call("ceil", call("+", length, -LEAST_DELAY))
            rate = call("/", 1, length)
            flows[name] = dataclasses.replace(flows[name], value=rate, per_person=True)
            dwell[name] = Dwell("fixed", Formula(Number(0.0)))
            features[DWELL_FEATURE.format(name)] = model.document.place("flows", name)
    individuals = dataclasses.replace(model.individuals, dwell=dwell, features=features)
    return dataclasses.replace(model, flows=flows, individuals=individuals)


def without_dwells(model: Model) -> Model:
    """With an exponential stay for each fixed one."""
    flows = dict(model.flows)
    fixed = fixed_dwells(model)
    for compartment, ending in fixed.items():
        others = [
            flow.value for name, flow in flows.items() if flow.source == compartment and name not in ending
        ]
        if others:
            x = call("/", _sum(others), _sum([flows[name].value for name in ending]))
            # x / (exp(x) - 1), or its series where that would cancel.
            exact = call("/", x, call("+", call("exp", x), -1))
            factor = call("where", call(">", x, 1e-5), exact, call("+", 1, call("*", -0.5, x)))
            for name in ending:
                flows[name] = dataclasses.replace(flows[name], value=call("*", flows[name].value, factor))
    ended = [name for ending in fixed.values() for name in ending]
    people = model.individuals
    individuals = dataclasses.replace(
        people,
        dwell={name: each for name, each in people.dwell.items() if name not in ended},
        features={
            key: place
            for key, place in people.features.items()
            if key not in map(DWELL_FEATURE.format, ended)
        },
    )
    return dataclasses.replace(model, flows=flows, individuals=individuals)


def without_lags(model: Model) -> Model:
    """Where a lag reads a flow that no expression can stand for, the flow's name is left, and `check_model` objects."""
    found: Model = _at_rest(model, model, None)
    return found


def _sum(terms: list[Expression]) -> Expression:
    return terms[0] if len(terms) == 1 else call("+", *terms)


def _at_rest(model: Model, part: Any, expanding: tuple[str, ...] | None) -> Any:
    """Any part of a model, with each lag as the present value. Within one, `expanding` lists the flows being read."""
    if isinstance(part, Call) and part.op == "lag":
        return _at_rest(model, part.args[0], expanding or ())
    if isinstance(part, Name) and expanding is not None and part.name not in expanding:
        meaning = _meaning(model, part.name)
        return part if meaning is None else _at_rest(model, meaning, (*expanding, part.name))
    if isinstance(part, Mapping):
        return MappingProxyType({key: _at_rest(model, each, expanding) for key, each in part.items()})
    if type(part) is tuple:
        return tuple(_at_rest(model, each, expanding) for each in part)
    if not dataclasses.is_dataclass(part) or isinstance(part, type | Document):
        return part
    old = {each.name: getattr(part, each.name) for each in dataclasses.fields(part) if each.init}
    new = {key: _at_rest(model, each, expanding) for key, each in old.items()}
    return part if all(new[key] is old[key] for key in old) else dataclasses.replace(part, **new)


def _meaning(model: Model, name: str) -> Expression | None:
    """An output's definition, or a flow's people in the file's unit of time."""
    if name in model.outputs:
        return model.outputs[name].value
    flow = model.flows.get(name)
    if flow is None or flow.stages > 1:
        return None
    if model.strata and not flow.per_person:  # a total may be shared among the groups
        return None
    daily = call("*", flow.value, Name(str(flow.source))) if flow.per_person else flow.value
    return daily if model.time_unit.days == 1 else call("*", daily, model.time_unit.days)
