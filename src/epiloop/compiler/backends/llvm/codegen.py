"""A system's kernels as the text of LLVM modules, which are compiled and cached one by one."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from epiloop import progress
from epiloop.compiler.backends.llvm.instructions import (
    ARGUMENTS,
    INTRINSICS,
    LIBRARY,
    LIBRARY_PREFIX,
    KernelFunction,
    Workspace,
)
from epiloop.compiler.backends.llvm.splitting import split
from epiloop.compiler.ir.graph import Graph, Level

# Stands between modules, which are compiled one by one.
MODULE_BREAK = "\n; module\n"
# Opens a module that is not worth optimising.
COLD_MODULE = "; cold\n"
_CHARACTERS_A_MODULE = 400_000
# A longer kernel has modules of its own, so that variants of a model that share it find it in the compile cache.
_CHARACTERS_TO_SHARE = 15_000

_LOOKUP = """
define internal double @lookup(ptr %days, ptr %values, i64 %count, double %time) noinline {
entry:
  br label %search
search:
  %low = phi i64 [0, %entry], [%next_low, %halve]
  %high = phi i64 [%count, %entry], [%next_high, %halve]
  %width = sub i64 %high, %low
  %open = icmp sgt i64 %width, 1
  br i1 %open, label %halve, label %found
halve:
  %half = lshr i64 %width, 1
  %middle = add i64 %low, %half
  %day_at = getelementptr double, ptr %days, i64 %middle
  %day = load double, ptr %day_at
  %reached = fcmp ole double %day, %time
  %next_low = select i1 %reached, i64 %middle, i64 %low
  %next_high = select i1 %reached, i64 %high, i64 %middle
  br label %search
found:
  %value_at = getelementptr double, ptr %values, i64 %low
  %value = load double, ptr %value_at
  ret double %value
}
"""


@dataclass(frozen=True)
class Kernel:
    """Writes `grouped`, then `scalar`, to `out`. It reads nodes up to the level `reads` from `work`.

    A cold kernel runs seldom. It is not optimised, which compiles three times faster and gives the same numbers.
    """

    grouped: Sequence[int] = ()
    scalar: Sequence[int] = ()
    reads: Level | None = Level.RUN
    keeps: Collection[int] = ()
    is_cold: bool = False


def module_text(
    graph: Graph,
    kernels: dict[str, tuple[Kernel, Workspace]],
    lanes: int,
    has_groups: bool,
    register_lanes: int,
) -> str:
    """`tables` holds the numbers of groups and scalar rows, each matrix's `SparseLayout`, then 3 entries a table."""
    # Wide vectors share the indices of a sparse matrix; without one they only spill out of the registers.
    width = lanes if has_groups else math.gcd(lanes, register_lanes)
    vector = f"<{width} x double>"
    parts = [f"declare {vector} @llvm.{name}.v{width}f64({vector})" for name in INTRINSICS]
    parts += [
        f"declare double @{LIBRARY_PREFIX}{name}({', '.join(['double'] * count)})"
        for name, count in LIBRARY.items()
    ]
    parts += [_LOOKUP] if graph.tables else []
    hot = "\n".join([*parts, ""])
    cold = COLD_MODULE + hot
    # The functions of the short kernels, by the header of their module.
    short: dict[str, list[str]] = {hot: [], cold: []}
    modules: list[str] = []
    callers = []
    for done, (name, (kernel, rows)) in enumerate(kernels.items()):
        progress.report("translating the model", done, len(kernels))
        if not (kernel.grouped or kernel.scalar or kernel.keeps):
            short[cold].append("\n".join(_caller(name, [])))
            continue
        stored = {
            node
            for node in (*rows.scalar, *rows.grouped)
            if graph[node].op in ("input", "signal")
            or (kernel.reads is not None and graph[node].level <= kernel.reads)
        }
        pieces = split(graph, [*kernel.grouped, *kernel.scalar], kernel.keeps, stored)
        names = [name] if len(pieces) == 1 else [f"{name}.{at}" for at in range(len(pieces))]
        functions = [
            KernelFunction(graph, rows, lanes, width, has_groups).text(each, piece, len(kernel.grouped))
            for each, piece in zip(names, pieces, strict=True)
        ]
        header = cold if kernel.is_cold else hot
        if sum(map(len, functions)) > _CHARACTERS_TO_SHARE:
            modules += _modules(header, functions)
        else:
            short[header] += functions
        callers += _caller(name, names) if len(pieces) > 1 else []
    for header, functions in short.items():
        modules += _modules(header, functions)
    return MODULE_BREAK.join(modules + ["\n".join(callers)] * bool(callers))


def _modules(header: str, functions: list[str]) -> Iterator[str]:
    """The functions, in modules of a bounded length."""
    first = 0
    length = 0
    for end, function in enumerate(functions, 1):
        length += len(function)
        if length > _CHARACTERS_A_MODULE or end == len(functions):
            yield header + "\n".join(functions[first:end])
            first = end
            length = 0


def _caller(name: str, callees: list[str]) -> list[str]:
    """A kernel that calls its pieces in turn."""
    return [
        *(f"declare void @{callee}({ARGUMENTS})" for callee in callees),
        f"define void @{name}({ARGUMENTS}) nounwind {{",
        *(f"  call void @{callee}({ARGUMENTS})" for callee in callees),
        "  ret void",
        "}",
    ]
