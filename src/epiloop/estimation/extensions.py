"""A model with what an estimate needs added to it, under names that no model file can spell."""

import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from epiloop.errors import InputError, suggest
from epiloop.model.definition import Formula, Model, Parameter, Stratum
from epiloop.model.expression import Floats, Name, Number, PerGroup, call
from epiloop.model.units import counts_people

TRANSMISSION = "(transmission)"

_SELECTED = re.compile(r"([^\[\]]+)\[(.+)\]", re.DOTALL)


def infection_flows(model: Model) -> list[str]:
    infected = set(model.infected)
    found = [
        name
        for name, flow in model.flows.items()
        if flow.takes.keys() - infected
        and sum(flow.gives.get(each, 0) - flow.takes.get(each, 0) for each in infected) > 0
    ]
    if not found:
        hint = "List the compartments that carry the infection as `infected`."
        raise InputError("E010", f'model "{model.name}" has no flow that infects anyone', hint=hint)
    return found


def with_transmission(model: Model) -> Model:
    """The model with every new infection multiplied by one parameter."""
    flows = dict(model.flows)
    for name in infection_flows(model):
        flows[name] = replace(flows[name], value=call("*", Name(TRANSMISSION), flows[name].value))
    parameters = {**model.parameters, TRANSMISSION: Parameter(Number(1.0))}
    return replace(model, flows=MappingProxyType(flows), parameters=MappingProxyType(parameters))


def with_parameters(model: Model, parameters: Mapping[str, Parameter]) -> Model:
    return replace(model, parameters=MappingProxyType({**model.parameters, **parameters}))


def split_selection(name: str) -> tuple[str, str | None]:
    """I[child] as I and child."""
    found = _SELECTED.fullmatch(name)
    return (found[1].strip(), found[2].strip()) if found else (name, None)


def group_labels(model: Model) -> list[str]:
    return ["/".join(labels) for labels in itertools.product(*(each.groups for each in model.strata))]


def strata_in(model: Model, selection: str) -> list[Stratum]:
    """The strata that age or age/region names; none where the selection is of groups."""
    strata = {each.name: each for each in model.strata}
    names = selection.split("/")
    return [strata[name] for name in names] if all(name in strata for name in names) else []


def selections(model: Model, selection: str) -> list[str]:
    """A stratum's name stands for each of its groups."""
    strata = strata_in(model, selection)
    return [*map("/".join, itertools.product(*(each.groups for each in strata)))] if strata else [selection]


def group_mask(model: Model, selection: str) -> Floats:
    """One for each group that has the label, or all the labels of child/north."""
    if not model.strata:
        raise InputError("E001", f'model "{model.name}" has no strata, so no group "{selection}"')
    if selection in (labels := group_labels(model)):
        return np.array([float(label == selection) for label in labels])
    known = [label for stratum in model.strata for label in stratum.groups]
    mask = np.ones(model.shape)
    for label in [selection] if selection in known else selection.split("/"):
        axes = [at for at, stratum in enumerate(model.strata) if label in stratum.groups]
        if len(axes) != 1:
            problem = "is a group of several strata" if axes else "names no group"
            raise InputError("E001", f'"{label}" {problem}', hint=suggest(label, labels if axes else known))
        shape = [-1 if at == axes[0] else 1 for at in range(len(model.shape))]
        mask = mask * np.reshape([group == label for group in model.strata[axes[0]].groups], shape)
    return mask.ravel()


def with_selections(model: Model, names: Iterable[str]) -> Model:
    """The model with an output for each name such as I[child]."""
    outputs = {}
    for name in names:
        whole, selection = split_selection(name)
        if selection is not None and name not in model.outputs:
            mask = group_mask(model, selection)
            if mask.sum() > 1 and not counts_people(model, whole):
                raise InputError(
                    "E001", f'"{name}" spans several groups, and is no count that could be summed'
                )
            outputs[name] = Formula(call("sum", call("*", Name(whole), PerGroup(mask))))
    return replace(model, outputs=MappingProxyType({**model.outputs, **outputs})) if outputs else model
