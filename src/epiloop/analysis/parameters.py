"""A model's parameters as the analysis sees them: which ones act, and their values on one day."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from epiloop.analysis.snapshot import Snapshot
from epiloop.compiler.evaluate import evaluate
from epiloop.compiler.lowering import lower
from epiloop.model.checks import reachable_names
from epiloop.model.definition import POLICY, RESTRICTION, Model
from epiloop.model.expression import Expression, Floats, Number, PerGroup


def _used(model: Model, expressions: Iterable[Expression | None]) -> set[str]:
    return {name for each in expressions if each is not None for name in reachable_names(model, each)}


def in_force(snapshot: Snapshot) -> dict[str, Floats]:
    """The value on the snapshot's day of each parameter that does not follow the state, by group or for all.

    Left out are a policy's settings, the days of changes, and a restriction of zero.
    """
    model = snapshot.model
    days = _used(model, (moment for change in model.changes for moment in (change.at, change.until)))
    names = [name for name in model.parameters if not name.startswith(POLICY) and name not in days]
    system = lower(model, names, model.discrete)
    graph = system.graph
    nodes = {name: node for name, node in system.report.items() if not graph.uses([node], system.variables)}
    known = (
        system.leaves(snapshot.values)
        | {graph.time: snapshot.time}
        | {loop.signal: 0.0 for loop in system.loops}
    )
    values = evaluate(graph, nodes.values(), known, model.groups)
    return {
        name: values[node].ravel()
        for name, node in nodes.items()
        if values[node].any() or name.partition(".")[0] != RESTRICTION
    }


def held(snapshot: Snapshot, values: dict[str, Floats]) -> Snapshot:
    """The model with these parameters as plain numbers that nothing changes. Its clock stays where it was."""
    model = snapshot.model
    parameters = dict(model.parameters)
    for name, value in values.items():
        plain = Number(float(value[0])) if np.ptp(value) == 0 else PerGroup(value)
        parameters[name] = dataclasses.replace(parameters[name], value=plain)
    changes = tuple(
        dataclasses.replace(
            change,
            set={name: value for name, value in change.set.items() if name not in values},
            scale={name: value for name, value in change.scale.items() if name not in values},
        )
        for change in model.changes
    )
    plain_model = dataclasses.replace(model, parameters=parameters, changes=changes, policies=())
    others = {name: value for name, value in snapshot.values.items() if name not in values}
    return Snapshot(plain_model, others, snapshot.time)
