"""`summarize`: an ensemble reduced as it runs, so that memory does not grow with runs times days."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from epiloop import progress
from epiloop.arguments import require
from epiloop.compiler.lowering.system import default_report
from epiloop.engines.daily_readings import at_reports, is_of_interval, with_days
from epiloop.engines.driver import usable_cores
from epiloop.engines.registry import load_engine
from epiloop.engines.request import Chunk, Request
from epiloop.errors import ComputationError, InputError, suggest
from epiloop.experiments import dask as cluster
from epiloop.experiments import histogram as tally
from epiloop.experiments.dask import Scheduler, distribute, on_scheduler
from epiloop.experiments.datasets import LEVELS, as_dataset, whole_population
from epiloop.experiments.ensemble import run_ensemble, split
from epiloop.experiments.options import RunOptions
from epiloop.experiments.simulate import Job, prepare_job
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.build import ModelLike
from epiloop.result import Result

# Up to this many runs are kept whole. Beyond that, as many set the range of each day's bins.
_KEPT = 512
# Values that the engine hands over at a time, few enough to stay in the processor's cache.
_CHUNK_VALUES = 1_000_000
_SAMPLE_VALUES = 20_000_000
_PIECES = 32
_PIECE_VALUES = 20_000_000
MOST_CELLS = 100_000
# Finer than the bands can show.
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleSummary(Result, view="ensemble"):
    """Each column of an ensemble, for all groups together.

    `runs` holds each run's `peak`, `peak_day`, `final` value and `total` over the reports, by run and column,
    and `days_over` each cap. `days` holds the `mean` and the `bands` of quantiles, by column and day.
    """

    runs: xr.Dataset
    days: xr.Dataset

    def __repr__(self) -> str:
        medians = self.runs[["peak", "peak_day", "final"]].median("run").to_dataframe()
        return f"Medians of {self.runs.sizes['run']:,} runs of {self.runs.attrs['model']}\n{medians}"


@on_scheduler
def summarize(
    model: ModelLike,
    days: float = 365,
    *,
    columns: Sequence[str] | None = None,
    caps: Mapping[str, float] | None = None,
    scheduler: Scheduler = None,
    **options: Unpack[RunOptions],
) -> EnsembleSummary:
    """Run an ensemble as `simulate` would, but keep only its summary: of `columns`, or of all.

    `caps` gives limits by column, for the days spent over them. Beyond 512 runs the bands come from a histogram.
    The other arguments are those of `simulate`, but the tolerance is 1e-6 by default.
    """
    if options.get("tolerance") is None:
        options["tolerance"] = TOLERANCE
    job = prepare_job(model, days, **options)
    caps = dict(caps or {})
    request = job.request
    names = _chosen(job, columns, caps)
    if len(names) * len(request.times) > MOST_CELLS:
        message = f"a summary of {len(names)} columns on {len(request.times):,} days is too large"
        raise InputError("S007", message, hint="Ask for fewer columns, or report less often.")
    # A share is pooled over the groups by their sizes.
    sizes = request.model.compartments if request.model.strata else ()
    request = with_days(replace(request, report=tuple(dict.fromkeys([*names, *sizes]))))

    chunks = _chunks(job.engine, request.of(request.sample(_KEPT)), _SAMPLE_VALUES)
    parts = [_paths(job.engine, chunk, names) for chunk in chunks]
    sample = {name: np.concatenate([part[name] for part in parts]) for name in names}
    reports = at_reports(request, sample)
    rulers = {name: tally.Ruler.spanning(reports[name]) for name in names}
    reducer = _Reducer(job.engine, request, rulers, caps)
    if request.runs <= _KEPT:
        reducer.add(sample, whole := reducer.empty(request.runs), 0)
        bands = [np.quantile(reports[name], LEVELS, axis=0) for name in names]
    else:
        del parts, sample, reports
        whole = _in_pieces(reducer)
        bands = [
            ruler.quantiles(counts, ends[0], ends[1], np.array(LEVELS))
            for ruler, counts, ends in zip(rulers.values(), whole.counts, whole.ends, strict=True)
        ]
    return _summary(job, names, caps, whole, np.stack(bands, axis=1))


def _chosen(job: Job, columns: Sequence[str] | None, caps: Mapping[str, float]) -> list[str]:
    offered = default_report(job.request.model)
    names = list(dict.fromkeys([*([columns] if isinstance(columns, str) else columns or offered), *caps]))
    for name in names:
        if name not in offered:
            raise InputError("U001", f'the model reports no "{name}"', hint=suggest(str(name), offered))
    for name, cap in caps.items():
        require(f"the cap on {name}", cap, -math.inf)
    return names


def _paths(engine: str, request: Request, names: Collection[str]) -> dict[str, Floats]:
    """Each column over run and time, for all groups together."""
    columns = run_ensemble(engine, request)
    if request.model.strata:
        pooled = whole_population(as_dataset(request.model, engine, columns, request.times, request.runs))
        columns = {name: pooled[name].transpose("run", "day").values for name in names}
    return {name: np.ascontiguousarray(columns[name]) for name in names}


def _chunks(engine: str, request: Request, values: int) -> list[Request]:
    pieces = split(engine, request, values // request.values_a_run)
    return [request.of(piece) for piece in pieces]


@dataclass
class _Tally:
    """`each` is over measure, column and run, and `over` over cap and run. `ends` is as in `find_bins`."""

    each: Floats
    over: Floats
    counts: tally.Counts
    ends: Floats


@dataclass(frozen=True, eq=False)
class _Reducer:
    engine: str
    request: Request
    rulers: Mapping[str, tally.Ruler]
    caps: Mapping[str, float]

    @property
    def report_times(self) -> Floats:
        times = self.request.times
        reported = self.request.reported
        return times if reported is None else times[reported]

    def empty(self, runs: int) -> _Tally:
        columns = len(self.rulers)
        times = len(self.report_times)
        ends = np.zeros((columns, 3, times)) + np.array([np.inf, -np.inf, 0.0])[:, None]
        counts = np.zeros((columns, times, tally.BINS), np.uint32)
        return _Tally(np.empty((4, columns, runs)), np.empty((len(self.caps), runs)), counts, ends)

    def add(self, paths: Mapping[str, Floats], into: _Tally, first: int) -> None:
        reports = at_reports(self.request, paths)
        for at, (name, ruler) in enumerate(self.rulers.items()):
            path = reports[name]
            course = paths[name]
            times = self.request.times
            if self.request.reported is not None and is_of_interval(self.request.model, name):
                course = path
                times = self.report_times
            rows = slice(first, first + len(path))
            peak, day, final, total = into.each[:, at, rows]
            final[:], total[:] = path[:, -1], path.sum(axis=1)
            if not np.isfinite(total).all():
                message = f'"{name}" is not a finite number on every day, so it has no summary'
                raise ComputationError(
                    "S002", message, hint="Leave that column out, or guard it with where()."
                )
            highest = course.argmax(axis=1)
            peak[:], day[:] = course[np.arange(len(path)), highest], times[highest]
            bins = np.empty(path.shape, np.uint16)
            tally.find_bins(path, ruler.origin, 1 / ruler.unit, bins, into.ends[at])
            tally.count_bins(bins, into.counts[at])
            if name in self.caps:
                tally.time_over(
                    course, times, float(self.caps[name]), into.over[list(self.caps).index(name), rows]
                )


def _reduce(reducer: _Reducer, piece: Chunk) -> _Tally:
    found = reducer.empty(piece.runs)
    for chunk in _chunks(reducer.engine, reducer.request.of(piece), _CHUNK_VALUES):
        reducer.add(_paths(reducer.engine, chunk, reducer.rulers), found, chunk.first_run - piece.first_run)
    return found


def _in_pieces(reducer: _Reducer) -> _Tally:
    engine = load_engine(reducer.engine)
    request = reducer.request
    # The cut decides the order of the sums, so it follows from the job alone.
    length = min(math.ceil(request.runs / _PIECES), _PIECE_VALUES // request.values_a_run)
    pieces = split(reducer.engine, request, length)
    # Brief runs are reduced on the thread that made them. Others leave the threads, and Ctrl-C, to the engine.
    brief = not engine.random and request.values_a_run * engine.block_width(request.model) <= _CHUNK_VALUES
    bare = replace(request, values={}, workers=1 if brief or cluster.threads() else request.workers)
    threads = (request.workers or usable_cores()) * brief
    whole = reducer.empty(request.runs)
    for piece, found in zip(
        pieces, distribute(_reduce, replace(reducer, request=bare), pieces, threads), strict=True
    ):
        rows = slice(piece.first_run, piece.first_run + piece.runs)
        whole.each[..., rows] = found.each
        whole.over[:, rows] = found.over
        whole.counts += found.counts
        for at, merge in enumerate((np.minimum, np.maximum, np.add)):
            whole.ends[:, at] = merge(whole.ends[:, at], found.ends[:, at])
        progress.report("summarising", rows.stop, request.runs)
    return whole


def _summary(
    job: Job, names: list[str], caps: Mapping[str, float], whole: _Tally, bands: Floats
) -> EnsembleSummary:
    request = job.request
    frame = as_dataset(request.model, job.engine, {}, request.times, None).assign_attrs(job.attributes)
    # Given plain arrays, xarray would load Dask to check them, which takes more memory than the work.
    wrap = functools.partial(xr.Variable, fastpath=True)
    each = {
        measure: wrap(("run", "column"), values.T)
        for measure, values in zip(("peak", "peak_day", "final", "total"), whole.each, strict=True)
    }
    labels: dict[str, Any] = {"column": pd.Index(names, dtype=object)}
    daily = {
        "mean": wrap(("column", "day"), whole.ends[:, 2] / request.runs),
        "bands": wrap(("level", "column", "day"), bands),
    }
    by_day = {name: column.variable for name, column in frame.coords.items() if column.dims == ("day",)}
    days = xr.Dataset(daily, {**by_day, **labels, "level": pd.Index(LEVELS)}, frame.attrs)
    if caps:
        each["days_over"] = wrap(("run", "capped"), whole.over.T)
        labels["capped"] = pd.Index(list(caps), dtype=object)
        labels["cap"] = wrap(("capped",), np.array([*caps.values()], float))
    return EnsembleSummary(xr.Dataset(each, labels, frame.attrs), days)
