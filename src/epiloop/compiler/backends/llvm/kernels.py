"""A system's kernels as machine code for this processor, and the tables that they read."""

import ctypes
import functools
import hashlib
import math
import sys
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from epiloop import progress
from epiloop.compiler.backends.llvm.cancellation import without_cancellation
from epiloop.compiler.backends.llvm.codegen import (
    COLD_MODULE,
    MODULE_BREAK,
    Kernel,
    module_text,
)
from epiloop.compiler.backends.llvm.instructions import LIBRARY, LIBRARY_PREFIX, Workspace
from epiloop.compiler.backends.llvm.sparse_products import fuse_products, lay_out
from epiloop.compiler.code_store import is_taken, load_code, save_code
from epiloop.compiler.ir.graph import Graph, Level
from epiloop.compiler.loop_layout import LoopSetting
from epiloop.compiler.lowering.system import System
from epiloop.garbage_collection import collector_paused

KERNELS = ("setup", "begin", "segment", "rates", "watch", "check", "jump", "report", "weigh")
DELAY_KERNELS = ("recorded", "lengths", "prehistory", "release")
_CACHED_MODULES = 8192
_PROBES = 4
_HOT_LEVEL = 2

# Held by whoever adds nodes to a graph that threads share.
graph_lock = threading.RLock()


@dataclass(frozen=True, eq=False)
class CompiledSystem:
    """`work` starts with a row for each loop's signal, then one for each scalar input.

    The kernels, in the order of `KERNELS`:

    - setup and segment keep in `work` what is constant in a run and between switches;
    - begin gives the initial states, the slack of guards that are tested once, the loops' settings and
      the switch times; check gives the slack of the other guards;
    - rates gives the time derivative of each variable, then each loop's watched value, which watch gives alone;
    - jump gives the states after changes, and report the columns of a result, grouped ones first;
    - weigh gives what the weighted counters gain, on engines that move whole individuals.

    A system with lags also has the `DELAY_KERNELS`, and reads each lag from its row of `work`, in `lag_rows`:

    - recorded, lengths and prehistory give each lag's present value, its delay and its value before the run;
    - release gives what each variable and each loop's total gains when people end a fixed dwell time at once.
    """

    lanes: int
    addresses: tuple[int, ...]
    # The addresses of an engine's own kernels.
    extra: tuple[int, ...]
    delay_addresses: tuple[int, ...]
    lag_rows: dict[int, int]
    tables: NDArray[np.int64]
    scalar_rows: int
    grouped_rows: int
    start_slacks: int
    running_slacks: int
    text: str
    # The addresses above point into these.
    _alive: tuple[object, ...]


def compile_system(system: System, lanes: int, extra: tuple[Kernel, ...] = ()) -> CompiledSystem:
    """Compile for blocks of `lanes` runs, once for each model. `extra` are an engine's own kernels."""
    derived = system.model.derived
    with graph_lock:
        if (key := (system, lanes, extra)) not in derived:
            derived[key] = _compile(system, lanes, {f"extra{at}": kernel for at, kernel in enumerate(extra)})
    native: CompiledSystem = derived[key]
    return native


@collector_paused()
def _compile(system: System, lanes: int, extra: dict[str, Kernel]) -> CompiledSystem:
    graph = system.graph
    once, running = _slacks(system)
    settings = [loop.settings.get(row, graph.zero) for row in LoopSetting for loop in system.loops]
    reported = list(system.report.values())
    rates = fuse_products(graph, without_cancellation(graph, system.rates))
    jumps = system.jumps if system.jumps != system.variables[: len(system.states)] else ()
    kernels = {
        "begin": Kernel([*system.initial, *once], [*settings, *system.switches.times], is_cold=True),
        "rates": Kernel(rates, system.watched, Level.SEGMENT),
        "watch": Kernel((), system.watched, Level.SEGMENT),
        "check": Kernel(fuse_products(graph, running), (), Level.SEGMENT),
        "jump": Kernel(jumps, is_cold=True),
        "report": Kernel(
            [n for n in reported if graph[n].grouped], [n for n in reported if not graph[n].grouped]
        ),
        "weigh": Kernel(system.weighted, (), Level.SEGMENT),
        **_delay_kernels(system),
        **extra,
    }
    roots = [node for kernel in kernels.values() for node in (*kernel.grouped, *kernel.scalar)]
    by_segment = _frontier(graph, roots, Level.SEGMENT)
    by_run = _frontier(graph, roots, Level.RUN)
    kernels["setup"] = Kernel(reads=None, keeps=by_run, is_cold=True)
    kernels["segment"] = Kernel(keeps=by_segment)

    leaves = [lag.leaf for lag in system.lags if lag.leaf is not None]
    rows = Workspace()
    for node in (
        *(loop.signal for loop in system.loops),
        *(each.node for each in system.inputs),
        *leaves,
        *by_run,
        *by_segment,
    ):
        side = rows.grouped if graph[node].grouped else rows.scalar
        side[node] = len(side)
    # Each kernel starts from the shared rows, and adds its own for values that cross between its passes or pieces.
    own = {name: Workspace(dict(rows.scalar), dict(rows.grouped)) for name in kernels}
    text = module_text(
        graph,
        {name: (kernels[name], own[name]) for name in kernels},
        lanes,
        bool(system.model.strata),
        _register_lanes(),
    )
    engine = machine_code(text)

    arrays: list[NDArray[np.generic]] = []
    scalar_rows = max(len(each.scalar) for each in own.values())
    tables = [system.model.groups, scalar_rows]
    for matrix in graph.matrices:
        layout = lay_out(matrix, lanes)
        parts: list[NDArray[np.generic]] = [layout.starts, layout.cells, layout.weights]
        arrays += parts
        # The generated code reads these five entries by position.
        tables += [*(array.ctypes.data for array in parts), layout.by_row, layout.row_bits]
    for pair in graph.tables:
        arrays += [np.array(array, dtype=float) for array in pair]
        tables += [arrays[-2].ctypes.data, arrays[-1].ctypes.data, len(pair[0])]

    def first_row(leaf: int) -> int:
        if not graph[leaf].grouped:
            return rows.scalar[leaf]
        return scalar_rows + rows.grouped[leaf] * system.model.groups

    return CompiledSystem(
        lanes=lanes,
        addresses=tuple(engine.get_function_address(name) for name in KERNELS),
        extra=tuple(map(engine.get_function_address, extra)),
        delay_addresses=tuple(engine.get_function_address(name) for name in DELAY_KERNELS if name in kernels),
        lag_rows={leaf: first_row(leaf) for leaf in leaves},
        tables=np.array(tables, dtype=np.int64),
        scalar_rows=scalar_rows,
        grouped_rows=max(len(each.grouped) for each in own.values()),
        start_slacks=len(once),
        running_slacks=len(running),
        text=text,
        _alive=(engine, arrays),
    )


def _delay_kernels(system: System) -> dict[str, Kernel]:
    if not system.lags:
        return {}
    grouped = sum(lag.grouped for lag in system.lags)

    def by_lag(nodes: list[int], reads: Level) -> Kernel:
        return Kernel(nodes[:grouped], nodes[grouped:], reads)

    count = len(system.variables)
    return {
        "recorded": by_lag([lag.value for lag in system.lags], Level.SEGMENT),
        "lengths": by_lag([lag.delay for lag in system.lags], Level.RUN),
        "prehistory": by_lag([lag.initial for lag in system.lags], Level.RUN),
        "release": Kernel(system.release[:count], system.release[count:], Level.SEGMENT),
    }


def _slacks(system: System) -> tuple[list[int], list[int]]:
    """By how much each guard holds: those to test once, and those to test throughout."""
    graph = system.graph
    once: dict[int, None] = {}
    running: dict[int, None] = {}
    for guard in system.guards:
        low, high = guard.bounds
        slacks = [graph.add("-", guard.node, graph.const(low))] if low > -math.inf else []
        slacks += [graph.add("-", graph.const(high), guard.node)] if high < math.inf else []
        (once if guard.at_start or graph[guard.node].level == Level.RUN else running).update(
            dict.fromkeys(slacks)
        )
    return list(once), list(running)


def _frontier(graph: Graph, roots: Sequence[int], level: Level) -> list[int]:
    """The computed nodes of `level` that something which changes more often reads."""
    wanted = {
        *roots,
        *(arg for node in graph.reachable(roots) if graph[node].level > level for arg in graph[node].args),
    }
    return sorted(node for node in wanted if graph[node].level == level and graph[node].args)


@functools.cache
def _prepare_llvm() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in LIBRARY:
        llvm.add_symbol(LIBRARY_PREFIX + name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


@functools.cache
def _register_lanes() -> int:
    features = llvm.get_host_cpu_features()
    return 8 if features.get("avx512f") else 4 if features.get("avx") else 2


@functools.cache
def _target_options() -> dict[str, Any]:
    features = llvm.get_host_cpu_features().flatten()
    return {"cpu": llvm.get_host_cpu_name(), "features": features, "jit": True}


def _new_target_machine(level: int) -> llvm.TargetMachine:
    _prepare_llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(opt=level, **_target_options())


@functools.cache
def target_machine(level: int = _HOT_LEVEL) -> llvm.TargetMachine:
    """For a level of optimisation. It is kept, since its first use takes longer than a small kernel does."""
    return _new_target_machine(level)


def _object_code(source: str, context: llvm.ContextRef) -> bytes:
    """One module's, from the compile cache if it is there."""
    triple = llvm.get_process_triple()
    level = 0 if source.startswith(COLD_MODULE) else _HOT_LEVEL
    identity = (llvmlite.__version__, llvm.llvm_version_info, triple, _target_options(), level)
    digest = hashlib.sha256((repr(identity) + source).encode()).digest()
    # There is no end to models, so they share a fixed number of files: a hash table with linear probing.
    names = [f"model-{(int.from_bytes(digest) + at) % _CACHED_MODULES}.object" for at in range(_PROBES)]
    for name in names:
        if code := load_code(name, digest):
            return code
    machine = target_machine(level)
    with llvm.parse_assembly(source, context) as module:
        module.triple = triple
        module.data_layout = str(machine.target_data)
        module.verify()
        code = bytes(machine.emit_object(module))
    save_code(next((name for name in names if not is_taken(name)), names[digest[0] % _PROBES]), code, digest)
    return code


class MachineCode:
    """The compiled functions of LLVM text. Their addresses hold for as long as this object lives."""

    def __init__(self, text: str) -> None:
        # An engine frees its target machine, so it needs one of its own.
        machine = _new_target_machine(0)
        context = llvm.create_context()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", context), machine)
        weakref.finalize(self, _dispose, self._engine, context).atexit = False
        sources = text.split(MODULE_BREAK)
        for done, source in enumerate(sources):
            progress.report("compiling the model", done, len(sources))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(source, context)))
            self._engine.finalize_object()

    def get_function_address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def _dispose(engine: llvm.ExecutionEngine, context: llvm.ContextRef) -> None:
    """In this order, or the engine's modules are freed twice. The garbage collector would keep to no order."""
    engine.close()
    context.close()


@functools.lru_cache(maxsize=256)
def machine_code(text: str) -> MachineCode:
    """Models that differ only in their numbers have the same text, and so share their code."""
    return MachineCode(text)
