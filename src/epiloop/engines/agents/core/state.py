"""The arrays that hold one run's people, in the form that compiled code reads.

People who are alike share a kind: a group, and a bin of similar personal factors. A cell is a kind
in one state. `members` lists everyone cell by cell, so that picking someone from a cell is one draw.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.engines.jit.numba_internals import by_reference
from epiloop.model.expressions.tree import Floats

Integers = NDArray[Any]
Records = NDArray[Any]
NONE = -1
TURNS = 4


class Action(IntEnum):
    """What a term's events do. Terms below TOTAL happen at a rate for each person."""

    MOVE = 0
    INFECT = 1
    TEST = 2
    TRAVEL = 3
    TOTAL = 4
    DWELL = 5


class Shape(IntEnum):
    FIXED = 0
    GAMMA = 1
    LOGNORMAL = 2
    WEIBULL = 3


class Due(IntEnum):
    """What waits in the agenda."""

    STAY_ENDS = 0
    RESULT = 1
    TRACE = 2
    RELEASE = 3


class Row(IntEnum):
    """The first rows of `rates`, which hold the settings of testing and tracing."""

    SENSITIVITY = 0
    SPECIFICITY = 1
    DELAY = 2
    ISOLATION = 3
    EFFECT = 4
    TRACING_DELAY = 5
    QUARANTINE = 6


class Pause(IntEnum):
    """Why compiled code hands back to Python, beside the solver's own statuses."""

    CRAMPED = 100
    JUMPED = 101
    DRAW = 102
    BAD_RATE = 103


def _record(**kinds: str) -> np.dtype[Any]:
    return np.dtype([(name, kind) for kind, names in kinds.items() for name in names.split()], align=True)


# `at` is the place in `members`. `ticket` counts moves, so that what was planned before one is dropped.
PERSON = _record(i4="at kind ticket", i2="state", i1="apart isolated")
# The actor is in `state`, and acts at rates[row] times their factor. An infection also needs a person in
# `takes`, who yields to it at rates[row + 1] times their `other` factor. `top` bounds that product.
TERM = _record(f8="top spread", i8="action state row factor other layer takes to flow shape line")
# `spans`, `targets` and `weights` say where the layer starts in those arrays.
LAYER = _record(f8="period", i8="spans targets weights spells by_group places home reach")
# A candidate's uniform numbers, and a guess at its layer, its row of `spans` and its place in `targets`.
TURN = _record(f8="cell member term edge", i8="layer row target")
ENTRY = _record(f8="time rate", i4="person ticket due")
MOVE = _record(f8="time", i4="person to flow by layer")
# The people have reached the time `ahead`. `margin` is the most that one event adds to the agenda.
# A window runs from `began` to `end`. A full log only pauses it, so that keeping one changes no result.
# In synchronous steps, a move takes effect when the step `settles`.
HEAD = _record(
    f8="ahead began end paused_at settles longest drift",
    i8="groups bins states leaves totals waiting logged queued margin drawn paused cramped watchful has_dwell"
    " tallies rates watch turn looks_ahead",
)


@by_reference
class AgentState(NamedTuple):
    """States run up to `head.states`, which is GONE; the next is UNBORN.

    `counts` is by state and group, and `flowed` by flow and group since the window began.
    `tree` sums the cells' rates, then those of the totals. `bounds` is by term and kind, `pace` by cell.
    """

    head: Records
    stream: Integers
    turns: Records
    cancel: Integers
    people: Records
    members: Integers
    starts: Integers
    counts: Floats
    flowed: Floats
    net: Floats
    allowed: Floats
    terms: Records
    first_term: Integers
    totals: Integers
    infected: Integers
    counted: Integers
    seen: Floats
    rates: Floats
    scales: Floats
    stay_rates: Floats
    watched: Floats
    factors: NDArray[np.float32]
    tops: Floats
    bounds: Floats
    pace: Floats
    tree: Floats
    layers: Records
    spans: Integers
    targets: Integers
    weights: Floats
    spell_starts: Integers
    spells: Floats
    rooms: Integers
    event_queue: Records
    queue: Records
    log: Records
    until: Floats
    apart: Floats
    lines: Integers
    ranks: Integers
    order: Integers
    in_line: Integers
