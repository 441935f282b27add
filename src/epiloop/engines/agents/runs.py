"""The network and agents engines. They share one core, so that a model can have both a graph and places."""

import itertools
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np

from epiloop import progress
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.lowering.system import System
from epiloop.engines.agents.contacts.network import Network, network_of
from epiloop.engines.agents.lowering.system import AgentSystem
from epiloop.engines.agents.rounding import MOST_PEOPLE
from epiloop.engines.agents.run import Run, SharedSetup
from epiloop.engines.base import Columns, Engine, Prepared
from epiloop.engines.ode.ensemble import usable_cores
from epiloop.engines.request import Request
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats

# With fewer people, a run is mostly Python, which threads only slow down.
_PEOPLE_FOR_THREADS = 5000
_SECONDS_BETWEEN_REPORTS = 0.2


class AgentEngine(Engine):
    random = True
    options = ("step", "network")
    discrete_models = True
    individuals = True

    def in_discrete_time(self, model: Model, options: Mapping[str, Any]) -> bool:
        return model.discrete or "step" in options

    def prepare(self, model: Model, values: dict[str, Floats], options: dict[str, Any]) -> Prepared:
        return Prepared(*prepare(model, values, options))

    def run(self, request: Request) -> Columns:
        return run_people(request)


def prepare(
    model: Model, values: dict[str, Floats], options: dict[str, Any]
) -> tuple[Model, dict[str, Floats], System]:
    """Read the network into `options`, and fit the model to it."""
    options["network"] = network = network_of(model, options.get("network"))
    if network:
        model, values = network.adapt(model, values)
    return model, values, _plan(model, options, None).system


def _plan(model: Model, options: Mapping[str, Any], report: tuple[str, ...] | None) -> AgentSystem:
    key = (bool(options.get("network")), model.discrete or "step" in options, report)
    if (AgentSystem, key) not in model.derived:
        model.derived[AgentSystem, key] = AgentSystem(model, *key)
    plan: AgentSystem = model.derived[AgentSystem, key]
    return plan


def setting_of(request: Request) -> SharedSetup:
    options = request.options
    plan = _plan(request.model, options, request.report)
    step = request.step() if plan.stepped else None
    times = np.array(request.times, dtype=float)
    return SharedSetup(plan, options["network"], times, step, request.seed, request.reported)


def run_people(request: Request) -> dict[str, Floats]:
    if not isinstance(request.options.get("network"), Network):
        options = dict(request.options)
        model, values, _ = prepare(request.model, dict(request.values), options)
        request = replace(request, model=model, values=values, options=options)
    setting = setting_of(request)
    system = setting.plan.system
    groups = request.model.groups
    columns = {
        name: np.empty((request.runs, len(request.times), *[groups] * system.graph[node].grouped))
        for name, node in system.report.items()
    }

    def make(at: int) -> Run:
        values = {
            name: float(value[at] if np.ndim(value) else value) for name, value in request.values.items()
        }
        return Run(setting, values, request.first_run + at)

    def keep(at: int, found: dict[str, Floats]) -> None:
        for name, column in found.items():
            columns[name][at] = column[0]

    largest = {name: np.max(value) for name, value in request.values.items()}
    starts = evaluate(system.graph, system.initial, system.leaves(largest) | {system.graph.time: 0.0}, groups)
    people = np.nan_to_num(sum(np.broadcast_to(starts[node], groups).sum() for node in system.initial))
    threads = min(request.workers or usable_cores(), request.runs, MOST_PEOPLE // max(people, 1))
    execute(setting, request.runs, int(max(threads, 1)) if people >= _PEOPLE_FOR_THREADS else 1, make, keep)
    return columns


def execute(
    setting: SharedSetup,
    runs: int,
    threads: int,
    make: Callable[[int], Run],
    keep: Callable[[int, dict[str, Floats]], None],
) -> None:
    """Even one worker is a thread, which leaves this one free to report progress and to notice Ctrl-C."""
    waiting = itertools.count()
    lock = threading.Lock()
    running: dict[int, Run] = {}
    done = [0] * threads
    days = max(float(setting.times[-1]), 1e-9)

    def work(thread: int) -> None:
        while not setting.cancel[0]:
            with lock:
                at = next(waiting)
            if at >= runs:
                return
            running[thread] = make(at)
            keep(at, running[thread].finish())
            del running[thread]
            done[thread] += 1

    with ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(work, thread) for thread in range(threads)}
            while pending:
                ended, pending = wait(pending, _SECONDS_BETWEEN_REPORTS, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                shares = sum(done) + sum(run.time for run in list(running.values())) / days
                progress.report("simulating", min(int(100 * shares), 100 * runs), 100 * runs)
        except BaseException:
            setting.cancel[0] = 1
            raise
