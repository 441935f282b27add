"""The intermediate representation that every back end reads: a directed acyclic graph of operations.

Equal nodes are stored once (common subexpression elimination), and constants are folded as nodes are added. A node
is its index, and comes after its arguments, so a pass over the graph in topological order is a plain loop.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from enum import IntEnum
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from epiloop.model.expressions.operations import NUMPY
from epiloop.model.expressions.tree import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Value = TypeVar("Value")


class Level(IntEnum):
    """How often a value changes, and so how often it is computed."""

    RUN = 0
    SEGMENT = 1  # at a switch
    TIME = 2
    STATE = 3


class Node(NamedTuple):
    """`data` is a constant's value, or the key of a leaf, matrix or table. A `grouped` node differs by group."""

    op: str
    args: tuple[int, ...]
    data: Any
    level: Level
    grouped: bool


class Graph:
    """Leaves are const, input, time, side, previous, variable and signal.

    `side` is a time strictly between the switches around `time`. Conditions on time alone read it,
    so that a step which ends on a switch never sees the far side, whatever the rounding.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.matrices: list[csr_array] = []
        self.tables: list[tuple[Floats, Floats]] = []
        self._known: dict[tuple[str, tuple[int, ...], Hashable], int] = {}
        self.zero = self.const(0.0)
        self.one = self.const(1.0)
        self.time = self.leaf("time", None, Level.TIME)
        self.side = self.leaf("side", None, Level.SEGMENT)
        self.previous = self.leaf("previous", None, Level.TIME)

    def __getitem__(self, node: int) -> Node:
        return self.nodes[node]

    def _intern(self, node: Node) -> int:
        index = self._known.setdefault((node.op, node.args, node.data), len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def leaf(self, op: str, data: Hashable, level: Level, grouped: bool = False) -> int:
        return self._intern(Node(op, (), data, level, grouped))

    def const(self, value: float) -> int:
        return self.leaf("const", float(value), Level.RUN)

    def add(self, op: str, *args: int, data: Hashable = None) -> int:
        """The node for an operation on `args`, which may be one that exists already."""
        if (known := self._known.get((op, args, data))) is not None:
            return known
        if (known := self._known.get((op, args, data))) is not None:
            return known
        operands = [self.nodes[arg] for arg in args]
        if (simpler := self._simplified(op, args, operands)) is not None:
            return simpler
        level = Level.RUN
        grouped = op == "mix"
        for operand in operands:
            level = max(level, operand.level)
            grouped = grouped or operand.grouped
        return self._intern(Node(op, args, data, level, grouped and op != "total"))

    def _simplified(self, op: str, args: tuple[int, ...], operands: list[Node]) -> int | None:
        if operands[0].op == "const" and op in NUMPY and all(operand.op == "const" for operand in operands):
            with np.errstate(all="ignore"):
                return self.const(NUMPY[op](*(np.float64(operand.data) for operand in operands)))
        if op == "where" and operands[0].op == "const":
            return args[1] if operands[0].data else args[2]
        if op == "+" and operands[1].op == "neg":
            return self.add("-", args[0], operands[1].args[0])
        neutral = {"+": self.zero, "-": self.zero, "*": self.one, "/": self.one, "^": self.one}.get(op)
        if neutral is not None and args[1] == neutral:
            return args[0]
        if op in ("+", "*") and args[0] == neutral:
            return args[1]
        if op == "^" and operands[1].op == "const" and operands[1].data == 2:
            return self.add("*", args[0], args[0])
        return None

    def fold(self, op: str, args: Iterable[int]) -> int:
        """Join any number of arguments with a two-argument operation. An empty sum is zero."""
        return reduce(partial(self.add, op), list(args) or [self.zero])

    def ratio(self, above: int, below: int) -> int:
        """above / below, and zero where `below` is: an empty group has no share of anything."""
        inverse = self.add("where", below, self.add("/", self.one, below), self.zero)
        return self.add("*", above, inverse)

    def mix(self, matrix: "csr_array", arg: int) -> int:
        """The matrix times a value that is given by group."""
        index = next((at for at, known in enumerate(self.matrices) if known is matrix), len(self.matrices))
        if index == len(self.matrices):
            self.matrices.append(matrix)
        return self.add("mix", arg, data=index)

    def lookup(self, days: Floats, values: Floats, time: int) -> int:
        """The value on the last of `days` that is not after `time`, or else the first value."""
        self.tables.append((days, values))
        return self.add("lookup", time, data=len(self.tables) - 1)

    def reachable(self, roots: Iterable[int], stop: Iterable[int] = ()) -> list[int]:
        """What `roots` are computed from, themselves included, in order. Nothing behind `stop` is."""
        nodes = self.nodes
        found = set(roots)
        ends = set(stop)
        queue = list(found)
        for node in queue:  # which grows as the search goes on
            if node not in ends:
                for arg in nodes[node].args:
                    if arg not in found:
                        found.add(arg)
                        queue.append(arg)
        return sorted(found)

    def uses(self, roots: Iterable[int], leaves: Iterable[int]) -> bool:
        """Whether any of `roots` depends on any of `leaves`."""
        return not set(leaves).isdisjoint(self.reachable(roots))

    def propagate(
        self, roots: Iterable[int], known: Mapping[int, Value], compute: Callable[[int, list[Value]], Value]
    ) -> dict[int, Value]:
        """A forward pass: the value of each node that `roots` need, either `known` or computed from its arguments."""
        values = dict(known)
        for index in self.reachable(roots, known):
            if index not in values:
                values[index] = compute(index, [values[arg] for arg in self.nodes[index].args])
        return values

    def substitute(self, roots: Iterable[int], replacements: Mapping[int, int]) -> list[int]:
        """The roots, rebuilt with each key of `replacements` replaced by its value."""
        listed = list(roots)
        new = {old: node for old, node in replacements.items() if old != node}
        for index in self.reachable(listed, replacements) if new else ():
            node = self.nodes[index]
            if index not in replacements and not new.keys().isdisjoint(node.args):
                new[index] = self.add(node.op, *map(new.get, node.args, node.args), data=node.data)
        return [new.get(root, root) for root in listed]
