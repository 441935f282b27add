"""Nodes of the graph to LLVM IR that computes them for a block of runs, one run in each vector lane.

Every kernel is `void (double time, double side, double *variables, double *out, double *work, i64 *tables)`.
Arrays are laid out [row][group][lane], rows given by group before rows that are not. The text holds
indices and numbers only, and is the same for any number of groups.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field

from epiloop.compiler.backends.llvm.splitting import Piece
from epiloop.compiler.ir.graph import Graph
from epiloop.model.expressions.operations import GROUP_SUMS, PRIMITIVES

# The kind of code for each primitive, and its predicate or function.
_FORMS = {name: each.llvm.partition(" ")[::2] for name, each in PRIMITIVES.items()}
INTRINSICS = [function for kind, function in _FORMS.values() if kind == "intrinsic"]
# The functions of the C library that kernels call, with their numbers of arguments.
LIBRARY = {
    function: len(PRIMITIVES[name].partials) for name, (kind, function) in _FORMS.items() if kind == "libm"
}
LIBRARY_PREFIX = "epiloop_"
ARGUMENTS = "double %time, double %side, ptr %all_variables, ptr %all_out, ptr %all_work, ptr %tables"


@dataclass
class Workspace:
    """The row of `work` that holds each node which outlives a kernel or a loop over the groups."""

    scalar: dict[int, int] = field(default_factory=dict)
    grouped: dict[int, int] = field(default_factory=dict)


@dataclass(frozen=True)
class _Loop:
    name: str
    index: str


class KernelFunction:
    """Writes the text of one piece of a kernel. A value is the name of an LLVM register, or a constant."""

    def __init__(self, graph: Graph, rows: Workspace, lanes: int, width: int, has_groups: bool) -> None:
        self.graph = graph
        self.rows = rows
        self.lanes = lanes
        self.width = width
        self.has_groups = has_groups
        self.vector = f"<{width} x double>"
        self.lines: list[str] = []
        self.label = "entry"
        self.groups = "1"
        self.group = "0"
        self.scalar_rows = ""
        self.scalars: dict[int, str] = {}
        self.in_loop: dict[int, str] = {}

    def text(self, name: str, piece: Piece, grouped_outputs: int) -> str:
        graph = self.graph
        nodes = piece.nodes
        slices = self._open("0", str(self.lanes // self.width)) if self.lanes > self.width else None
        part = slices.index if slices else "0"
        self.lines += [
            f"  %{array} = getelementptr [{self.width} x double], ptr %all_{array}, i64 {part}"
            for array in ("variables", "out", "work")
        ]
        if self.has_groups:
            self.groups = self._table(0)
            self.scalar_rows = self._table(1)
        # A value that crosses groups needs its argument for all of them first, so it starts a new pass.
        passes: dict[int, int] = {}
        for node in nodes:
            latest = max(passes.get(arg, 0) for arg in graph[node].args)
            passes[node] = latest + (graph[node].op in GROUP_SUMS)
        # What no such value needs waits for the last pass, and so is never stored for it.
        last = max(passes.values(), default=0)
        crossing = [graph[node].args[0] for node in nodes if graph[node].op in GROUP_SUMS]
        early = set(graph.reachable(crossing, {arg for n in nodes for arg in graph[n].args} - passes.keys()))
        passes |= {node: last for node in nodes if graph[node].grouped and node not in early}
        keeps = piece.keeps | {
            arg
            for node in nodes
            for arg in graph[node].args
            if graph[arg].grouped and passes.get(arg, passes[node]) < passes[node]
        }
        for current in range(last + 1):
            here = [node for node in nodes if passes[node] == current]
            for node in here:
                if not graph[node].grouped:
                    self.scalars[node] = self._compute(node)
                    self._keep(node, keeps)
            outputs = [
                (row, node)
                for row, node in piece.outputs
                if row < grouped_outputs and passes.get(node, 0) == current
            ]
            self._over_groups([node for node in here if graph[node].grouped], keeps, outputs)
        for row, node in piece.outputs:
            if row >= grouped_outputs:
                self._store(
                    self._value(node), "%out", self._cell(grouped_outputs, str(row - grouped_outputs))
                )
        if slices:
            self._close(slices)
        return "\n".join(
            [f"define void @{name}({ARGUMENTS}) nounwind {{", "entry:", *self.lines, "  ret void", "}"]
        )

    def _over_groups(self, nodes: list[int], keeps: set[int], outputs: list[tuple[int, int]]) -> None:
        if not (nodes or outputs):
            return
        if self.lanes == 1:
            for node in nodes:
                if self.graph[node].op == "mix":
                    self._product_by_bands(node)
            nodes = [node for node in nodes if self.graph[node].op != "mix"]
        loop = self._open("0", self.groups) if self.has_groups else None
        self.group = loop.index if loop else "0"
        for node in nodes:
            self.in_loop[node] = self._compute(node)
            self._keep(node, keeps)
        for row, node in outputs:
            self._store(self._value(node), "%out", self._cell(row, self.group))
        if loop:
            self._close(loop)
        self.in_loop = {}

    def _keep(self, node: int, keeps: set[int]) -> None:
        if node in keeps:
            self._store(self._value(node), "%work", self._work_row(node, self.group))

    def _emit(self, instruction: str) -> str:
        self.lines.append(f"  %v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def _table(self, index: int, kind: str = "i64") -> str:
        return self._item("%tables", str(index), "i64", kind)

    def _item(self, base: str, index: str, stride: str, kind: str | None = None) -> str:
        return self._emit(
            f"load {kind or stride}, ptr {self._emit(f'getelementptr {stride}, ptr {base}, i64 {index}')}"
        )

    def _cell(self, row: int, group: str) -> str:
        if not self.has_groups and group.isdigit():
            return str(row + int(group))
        return self._emit(f"add i64 {self._emit(f'mul i64 {self.groups}, {row}')}, {group}")

    def _work_row(self, node: int, group: str) -> str:
        if not self.graph[node].grouped:
            return str(self.rows.scalar.setdefault(node, len(self.rows.scalar)))
        row = self.rows.grouped.setdefault(node, len(self.rows.grouped))
        return self._emit(f"add i64 {self.scalar_rows}, {self._cell(row, group)}")

    def _address(self, base: str, cell: str) -> str:
        return self._emit(f"getelementptr [{self.lanes} x double], ptr {base}, i64 {cell}")

    def _store(self, value: str, base: str, cell: str) -> None:
        self.lines.append(f"  store {self.vector} {value}, ptr {self._address(base, cell)}, align 8")

    def _splat(self, value: str) -> str:
        """A scalar in every lane."""
        first = self._emit(f"insertelement {self.vector} poison, double {value}, i32 0")
        everywhere = f"<{self.width} x i32> zeroinitializer"
        return self._emit(f"shufflevector {self.vector} {first}, {self.vector} poison, {everywhere}")

    def _constant(self, value: float) -> str:
        return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex().upper()}"] * self.width) + ">"

    def _value(self, node: int, group: str | None = None) -> str:
        """The node's value in the current group, or in another one."""
        op, _, data, _, grouped = self.graph[node]
        if node in self.scalars:
            return self.scalars[node]
        if group is None and node in self.in_loop:
            return self.in_loop[node]
        if op == "const":
            return self._constant(data)
        if op in ("time", "side", "previous"):
            return self._splat("%time" if op == "time" else "%side")
        group = group or self.group
        if op == "variable":
            address = self._address("%variables", self._cell(data, group if grouped else "0"))
        else:
            address = self._address("%work", self._work_row(node, group))
        return self._emit(f"load {self.vector}, ptr {address}, align 8")

    def _compute(self, node: int) -> str:
        op, args, data, _, _ = self.graph[node]
        vector = self.vector
        emit = self._emit
        if op in GROUP_SUMS:
            return self._across_groups(args[0], data)
        values = [self._value(arg) for arg in args]
        mask = f"<{self.width} x i1>"

        def select(test: str, left: str, right: str, yes: str, no: str) -> str:
            return emit(
                f"select {mask} {emit(f'fcmp {test} {vector} {left}, {right}')}, {vector} {yes}, {vector} {no}"
            )

        a, b = (*values, "")[:2]
        zero = self._constant(0.0)
        one = self._constant(1.0)
        nan = self._constant(float("nan"))
        kind, detail = _FORMS.get(op, (op, ""))
        if kind == "intrinsic":
            return emit(f"call {vector} @llvm.{detail}.v{self.width}f64({vector} {a})")
        if kind == "finite":
            return select("ord", emit(f"fsub {vector} {a}, {a}"), zero, one, zero)
        # Comparisons and choices pass NaN on, so that it cannot hide behind one.
        if kind == "fcmp":
            return select("uno", a, b, nan, select(detail, a, b, one, zero))
        if kind == "select":
            chosen = select(detail, b, a, b, a)
            return chosen if self.graph[args[1]].op == "const" else select("uno", b, b, b, chosen)
        if kind == "where":
            return select("uno", a, a, a, select("one", a, zero, b, values[2]))
        if kind == "lookup":
            first = 2 + 5 * len(self.graph.matrices) + 3 * data
            days = self._table(first, "ptr")
            entries = self._table(first + 1, "ptr")
            table = f"ptr {days}, ptr {entries}, i64 {self._table(first + 2)}"
            return self._splat(
                emit(f"call double @lookup({table}, double {emit(f'extractelement {vector} {a}, i32 0')})")
            )
        if kind != "libm":
            return emit(f"{kind} {vector} {', '.join(values)}")
        # The C library takes one number at a time.
        result = "poison"
        for lane in range(self.width):
            listed = ", ".join(
                f"double {emit(f'extractelement {vector} {value}, i32 {lane}')}" for value in values
            )
            called = emit(f"call double @{LIBRARY_PREFIX}{detail}({listed})")
            result = emit(f"insertelement {vector} {result}, double {called}, i32 {lane}")
        return result

    def _across_groups(self, arg: int, matrix: int | None) -> str:
        """The sum over all groups, or with a matrix the current group's row times the argument."""
        if matrix is None:
            loop = self._open("0", self.groups, summing=True)
            return self._close(loop, self._value(arg, loop.index))
        loop, cell, weight = self._entries(matrix, self.group, summing=True)
        return self._close(
            loop, self._emit(f"fmul {self.vector} {weight(self.group)}, {self._value(arg, cell)}")
        )

    def _product_by_bands(self, node: int) -> None:
        """Leave a matrix times its argument in the node's row of `work`."""
        emit = self._emit
        _, (arg,), matrix, _, _ = self.graph[node]
        clearing = self._open("0", self.groups)
        self._store(self._constant(0.0), "%work", self._work_row(node, clearing.index))
        self._close(clearing)
        bits = self._table(6 + 5 * matrix)
        mask = emit(f"sub i64 {emit(f'shl i64 1, {bits}')}, 1")
        bands = self._open("0", emit(f"lshr i64 {emit(f'add i64 {self.groups}, {mask}')}, {bits}"))
        first = emit(f"shl i64 {bands.index}, {bits}")
        loop, cell, weight = self._entries(matrix, bands.index)
        row = emit(f"add i64 {first}, {emit(f'and i64 {cell}, {mask}')}")
        term = emit(f"fmul {self.vector} {weight(row)}, {self._value(arg, emit(f'lshr i64 {cell}, {bits}'))}")
        self._store(
            emit(f"fadd {self.vector} {self._value(node, row)}, {term}"), "%work", self._work_row(node, row)
        )
        self._close(loop)
        self._close(bands)

    def _entries(
        self, matrix: int, band: str, summing: bool = False
    ) -> tuple[_Loop, str, Callable[[str], str]]:
        """Open a loop over a band. Returns it, its cell, and the cell's weight given its row."""
        starts, cells, weights = (self._table(2 + 5 * matrix + at, "ptr") for at in range(3))
        by_row = self._emit(f"icmp ne i64 {self._table(5 + 5 * matrix)}, 0")
        ends = [self._item(starts, self._emit(f"add i64 {band}, {at}"), "i64") for at in (0, 1)]
        loop = self._open(ends[0], ends[1], summing)

        def weight(row: str) -> str:
            entry = self._emit(f"select i1 {by_row}, i64 {row}, i64 {loop.index}")
            return self._splat(self._item(weights, entry, "double"))

        return loop, self._emit(f"zext i32 {self._item(cells, loop.index, 'i32')} to i64"), weight

    def _open(self, first: str, end: str, summing: bool = False) -> _Loop:
        """Begin a loop from `first` up to `end`, with an accumulator if it is `summing`."""
        name = f"loop{len(self.lines)}"
        loop = _Loop(name, f"%{name}.index")
        self.lines += [
            f"  br label %{name}",
            f"{name}:",
            f"  {loop.index} = phi i64 [{first}, %{self.label}], [%{name}.next, %{name}.again]",
        ]
        if summing:
            self.lines.append(
                f"  %{name}.sum = phi {self.vector} [zeroinitializer, %{self.label}], [%{name}.more, %{name}.again]"
            )
        going = self._emit(f"icmp slt i64 {loop.index}, {end}")
        self.lines += [f"  br i1 {going}, label %{name}.body, label %{name}.done", f"{name}.body:"]
        self.label = f"{name}.body"
        return loop

    def _close(self, loop: _Loop, term: str | None = None) -> str:
        """End a loop, adding `term` to its accumulator, which is returned."""
        name = loop.name
        self.lines += [
            f"  br label %{name}.again",
            f"{name}.again:",
            f"  %{name}.next = add i64 {loop.index}, 1",
        ]
        if term:
            self.lines.append(f"  %{name}.more = fadd {self.vector} %{name}.sum, {term}")
        self.lines += [f"  br label %{name}", f"{name}.done:"]
        self.label = f"{name}.done"
        return f"%{name}.sum"
