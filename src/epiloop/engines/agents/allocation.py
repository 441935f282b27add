"""Building a crowd, and making room in it."""

import math
from typing import Any

import numpy as np

from epiloop.compiler.backends.llvm.kernels import CompiledSystem
from epiloop.engines.agents.contacts.links import ordering
from epiloop.engines.agents.core.state import (
    ENTRY,
    HEAD,
    MOVE,
    NONE,
    PERSON,
    TURN,
    TURNS,
    Action,
    AgentState,
    Integers,
    Records,
)
from epiloop.engines.agents.tables import AgentTables
from epiloop.model.agent_definition import TALLIES

_EDGES_IN_CACHE = 100_000


def new_agent_state(
    layout: AgentTables,
    state: Integers,
    native: CompiledSystem,
    logged: bool,
    random: np.random.Generator,
    **given: Any,
) -> AgentState:
    """`given` holds the random stream and the flag that cancels."""
    plan = layout.plan
    group = layout.population.group
    model = plan.model
    count = len(state)
    slots = plan.gone + 2
    groups = model.groups
    testing = model.individuals.testing
    head = np.zeros(1, HEAD)
    for name, value in {
        "groups": groups,
        "states": plan.gone,
        "longest": plan.longest,
        "watchful": plan.watchful,
        "has_dwell": bool(model.individuals.dwell),
        "logged": 0 if logged else NONE,
        "tallies": plan.flows.index(TALLIES[0]) if testing else NONE,
        "rates": native.extra[0],
        "watch": native.extra[1],
    }.items():
        head[name] = value
    people = np.zeros(count, PERSON)
    people["state"] = state
    infected = [name in model.infected for name, _ in plan.scope.states]
    turns = np.zeros(TURNS, TURN)
    for name, draws in zip(("cell", "member", "term", "edge"), random.random((4, TURNS)), strict=True):
        turns[name] = draws
    return AgentState(
        head=head,
        turns=turns,
        flowed=np.zeros((len(plan.flows), groups)),
        net=np.zeros(slots),
        allowed=np.full(slots, math.inf),
        first_term=np.searchsorted([term.state for term in plan.terms], np.arange(slots + 1)),
        totals=np.flatnonzero([term.action == Action.TOTAL for term in plan.terms]),
        infected=np.array([*infected, False, False], dtype=np.int64),
        counted=np.array([plan.flows.index(name) for name in plan.system.counted], dtype=np.int64),
        seen=np.zeros((plan.gone + len(plan.flows)) * groups),
        rates=np.zeros(layout.scales.shape),
        stay_rates=np.zeros((len(plan.terms), groups)),
        watched=np.zeros(len(plan.system.loops)),
        event_queue=np.zeros(0, ENTRY),
        queue=np.zeros(0, MOVE),
        log=np.zeros(0, MOVE),
        until=np.zeros(count if testing else 0),
        apart=np.zeros(groups),
        **_lines(layout, state),
        **_seats(layout, head, people, group),
        **given,
    )


def reseated(agents: AgentState, layout: AgentTables, people: Records, group: Integers) -> AgentState:
    """The same people, or more, under another layout."""
    for guess in ("layer", "row", "target"):
        agents.turns[guess] = 0
    return agents._replace(**_seats(layout, agents.head, people, group))


def groups_of(agents: AgentState) -> Integers:
    return np.asarray(agents.people["kind"] // np.int32(agents.head["bins"][0]))


def _seats(layout: AgentTables, head: Records, people: Records, group: Integers) -> dict[str, Any]:
    plan = layout.plan
    bins = layout.bins
    groups = plan.model.groups
    slots = plan.gone + 2
    kind = group if layout.bin is None else group * np.int32(bins) + layout.bin
    cell = kind * np.int32(slots) + people["state"]
    members = ordering(cell)
    people["kind"] = kind
    people["at"][members] = np.arange(len(people), dtype=np.int32)
    sizes = np.bincount(cell, minlength=groups * bins * slots)
    totals = sum(term.action == Action.TOTAL for term in plan.terms)
    leaves = 1 << (len(sizes) + totals * groups - 1).bit_length()
    head["bins"] = bins
    head["leaves"] = leaves
    head["margin"] = layout.margin
    head["cramped"] = 0
    head["looks_ahead"] = (
        len(layout.fields["targets"]) > _EDGES_IN_CACHE and not layout.fields["layers"]["by_group"].all()
    )
    return layout.fields | {
        "people": people,
        "members": members,
        "starts": np.append(0, np.cumsum(sizes)),
        "counts": sizes.reshape(groups, bins, slots).sum(axis=1).T.astype(float, order="C"),
        "bounds": np.zeros((len(plan.terms), groups * bins)),
        "pace": np.zeros(len(sizes)),
        "tree": np.zeros(2 * leaves),
    }


def _lines(layout: AgentTables, state: Integers) -> dict[str, Integers]:
    """For each flow with a priority, everyone in order, and a bit for each who is in its source. Ties are drawn."""
    plan = layout.plan
    population = layout.population
    priorities = plan.model.individuals.priority
    count = len(state)
    lines = np.zeros((len(priorities), 2), np.int64)
    ranks, order = np.zeros((2, len(priorities), count), np.int32)
    in_line = np.zeros((len(priorities), -(-count // 32)), np.int64)
    for at, (name, formula) in enumerate(priorities.items()):
        shuffled = population.chance.of(f"priority {name}").permutation(count)
        order[at] = shuffled[np.argsort(-population.value(plan.node(formula))[shuffled], kind="stable")]
        ranks[at, order[at]] = np.arange(count)
        lines[at, 0] = plan.scope.stages[plan.model.flows[name].source or ""][0]
        waits = np.append(state[order[at]] == lines[at, 0], np.zeros(-count % 32, bool))
        in_line[at] = np.packbits(waits, bitorder="little").view("<u4")
    return {"lines": lines, "ranks": ranks, "order": order, "in_line": in_line}


def with_room(agents: AgentState) -> AgentState:
    """The crowd with an agenda and a log that can take the queued moves, and more."""
    head = agents.head[0]

    def grown(records: Records, needed: int) -> Records:
        if needed <= len(records):
            return records
        larger = np.zeros(2 * needed + 64, records.dtype)
        larger[: len(records)] = records
        return larger

    event_queue = grown(
        agents.event_queue, head["waiting"] + head["margin"] + head["queued"] * head["has_dwell"]
    )
    log = agents.log if head["logged"] == NONE else grown(agents.log, head["logged"] + head["queued"] + 1)
    return agents._replace(event_queue=event_queue, log=log)


def moves(people: Integers, to: Any, flow: Any = NONE) -> Records:
    queue = np.full(len(people), NONE, MOVE)
    queue["person"] = people
    queue["to"] = to
    queue["flow"] = flow
    return queue


def queued(agents: AgentState, parts: list[Records]) -> AgentState:
    queue = np.concatenate([np.zeros(0, MOVE), *parts], dtype=MOVE)
    agents.head["queued"] = len(queue)
    return with_room(agents._replace(queue=queue))


def sample(agents: AgentState, state: int, wanted: Integers, random: np.random.Generator) -> Integers:
    """So many different people in one state from each group: group by group, and in no order within one."""
    head = agents.head[0]
    edges = np.column_stack([agents.starts[:-1], agents.starts[1:]]).reshape(
        head["groups"], head["bins"], -1, 2
    )
    chosen = [np.zeros(0, np.int32)]
    for group in np.flatnonzero(wanted):
        low, high = edges[group, :, state].T
        ends = np.cumsum(high - low)
        picks = random.choice(ends[-1], wanted[group], replace=False)
        chosen.append(agents.members[picks + (high - ends)[np.searchsorted(ends, picks, side="right")]])
    return np.concatenate(chosen)
