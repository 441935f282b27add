"""`track`: hidden states and drifting parameters, report by report."""

import contextlib
import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.arguments import require
from epiloop.errors import ComputationError, InputError, suggest, warn
from epiloop.inference.extensions import TRANSMISSION, infection_flows
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.inference.filters.observability import undetermined
from epiloop.inference.filters.observation_noise import SURPRISE, Monitor, Reports, learn_reports, monitor
from epiloop.inference.filters.random_walk import USUAL_DOUBT, USUAL_PACE
from epiloop.inference.filters.run import Pass, compartment_sums, kalman_paths, meet_the_data, run_filter
from epiloop.inference.free_parameters import names_in, usual_free
from epiloop.interval import Interval
from epiloop.model.checks import reachable_names
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats, Name, Number
from epiloop.model.groups import group_labels, split_selection
from epiloop.model.loading.build import ModelLike, load
from epiloop.model.loading.overrides import apply_once, with_given
from epiloop.observation.series import (
    Observations,
    by_series,
    check_data,
    from_day_zero,
    out_of_scale,
    read_observations,
)
from epiloop.readers.options import ReadOptions, Source
from epiloop.result import Result

FILTERS = ("kalman", "particle")
BOUNDS = ("estimate", "low", "high")
RT = "effective R"

_FEWEST_REPORTS = 5
_RECENT = 14
_SUSPECT = 8
_TRIAL = 120
_MOST_COVARIANCES = 60_000_000
_RUNAWAY = 1000
_BLIND = 5
_FEW = 25
_DECISIVE = 10.0  # a gain in log-likelihood
_ADVICE = "Check the population and the columns, or let more drift, or faster, with --drift NAME=0.1."


@dataclass(frozen=True, eq=False, kw_only=True)
class StateEstimates(Result, view="track"):
    """`states`, `parameters` and `rt` are those of the last `day`. `follows` is false where a `monitor` objects.

    `filtered` has each day's estimate and 95% interval from the reports until then, and `smoothed` from all of
    them; the particle filter has none. `innovations` sets each report against what was expected of it.
    `log_likelihood` is that of the model's own start, even where the estimates begin from another.
    """

    model: str
    filter: str
    day: float
    date: datetime.date | None
    states: Mapping[str, Interval]
    parameters: Mapping[str, Interval]
    rt: Interval | None
    log_likelihood: float
    follows: bool
    monitor: Mapping[str, Monitor]
    readings: tuple[str, ...]
    notes: tuple[str, ...]
    filtered: xr.Dataset = field(repr=False)
    smoothed: xr.Dataset | None = field(repr=False)
    innovations: pd.DataFrame = field(repr=False)
    _origin: datetime.date | None = field(repr=False)
    _infected: tuple[str, ...] = field(repr=False)


def track(
    model: ModelLike,
    data: Source,
    *,
    observe: Mapping[str, str] | None = None,
    column: str | None = None,
    filter: str = "kalman",
    drift: Mapping[str, float | None] | Sequence[str] | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    noise: Mapping[str, float] | None = None,
    doubt: float = USUAL_DOUBT,
    particles: int = 2000,
    seed: int = 0,
    **options: Unpack[ReadOptions],
) -> StateEstimates:
    """Follow a model's compartments, and the parameters in `drift`, through reported series.

    `drift` names parameters, or maps them to the standard deviation of a day's change in their logarithm.
    `transmission` is a factor on every new infection. By default that alone drifts, and the model's other
    parameters join it if the reports cannot be followed otherwise. `noise` is each observed name's relative
    error, which is otherwise learnt from its series, and `doubt` that of the initial values.
    """
    if filter not in FILTERS:
        raise InputError("U001", f'there is no filter "{filter}"', hint=suggest(str(filter), FILTERS))
    require("doubt", doubt, 0, 100)
    require("particles", particles, 10, 10_000_000, whole=True)
    require("seed", seed, 0, whole=True)
    model = load(model)
    given = with_given(model, parameters)
    found = from_day_zero(read_observations(given, data, observe, column, options, modelled=["weekdays"]))
    check_data(found, "poisson" if filter == "particle" else "least-squares", 0)
    if (count := len(np.unique(np.concatenate([each.ends for each in found.series])))) < _FEWEST_REPORTS:
        raise InputError(
            "E003", f"reports of {count} days are too few to track; {_FEWEST_REPORTS} is the least"
        )
    names = [each.name for each in found.series]
    times = found.times(0.0)
    noise = by_series(names, noise or {}, "noise", 1e-300 if model.signed else 0)

    def attempt(paces: Mapping[str, float], sizes: Mapping[str, float], as_stated: bool = False) -> _Attempt:
        doubts = dict.fromkeys(paces, doubt)
        kalman = KalmanFilter(
            model, names, drift=paces, parameters=parameters, doubt=doubt, drift_doubt=doubts, smoothing=True
        )
        reports = [learn_reports(s, sizes.get(s.name), kalman.in_people, model.signed) for s in found.series]
        moves = [] if as_stated else meet_the_data(kalman, reports, doubt)
        return _Attempt(found, kalman, reports, moves, is_moved=bool(moves))

    best = attempt(paces := _paces(model, drift), noise)
    if filter == "particle":
        stated = attempt(paces, noise, as_stated=True) if best.is_moved else best
        best, result = _by_particles(stated, best, int(particles), int(seed))
    else:
        others = _others(model, parameters, names) if drift is None else []
        if others and (best.is_hopeless or best.loss or best.failing or best.blind_spell):
            wider = attempt(more := {**paces, **dict.fromkeys(others, USUAL_PACE)}, noise)
            if best.is_hopeless or best.loss or (not wider.loss and wider.likelihood > best.likelihood):
                best = wider
                paces = more
                best.notes.append(
                    f"Transmission alone cannot explain the reports, so these drift too: {', '.join(others)}."
                )
        if best.loss:
            raise best.loss
        # Errors that last for days hardly show in a series' roughness.
        if rough := {name: 3 * each.noise for name, each in best.failing.items() if name not in noise}:
            rougher = attempt(paces, {**noise, **rough})
            if not rougher.loss and len(rougher.failing) < len(best.failing):
                best, rougher.notes = rougher, best.notes
        filtered, smoothed = (kalman_paths(best.kalman, times, smoothed) for smoothed in (False, True))
        stated = best
        if best.is_moved:
            stated = attempt(paces, {each.series.name: each.noise for each in best.reports}, as_stated=True)
        likelihood = -math.inf if stated.loss else stated.likelihood
        doubts = best.blind_spell or best.overconfidence
        result = Pass(
            filtered, smoothed, best.outcome[0], likelihood, doubts, is_blind=bool(best.blind_spell)
        )
    kalman = best.kalman
    reports = best.reports
    notes = best.notes
    notes += out_of_scale(model, found, float(kalman.states.sum()))
    if model.policies:
        notes.append("The model's policy is left out: what was really done shows in the drifting parameters.")
    return _track(filter, kalman, found, reports, result, [*found.notes, *notes, *result.notes])


@dataclass
class _Attempt:
    """A filter at its start, which runs when it is first asked how it went."""

    found: Observations
    kalman: KalmanFilter
    reports: list[Reports]
    notes: list[str]
    is_moved: bool  # whether it starts elsewhere than the model does
    _loss: ComputationError | None = None

    @cached_property
    def _steps(self) -> Iterator[tuple[list[Floats], float]]:
        times = self.found.times(0.0)
        if len(self.kalman.mean) ** 2 * len(times) * (2 + len(self.reports)) > _MOST_COVARIANCES:
            message = f"{self.kalman.size} states over {len(times):,} days are too many to smooth"
            raise InputError("E005", message, hint="Use fewer days with --since, or fewer groups.")
        return self._until_lost(run_filter(self.kalman, self.reports, times))

    def _until_lost(
        self, steps: Iterator[tuple[list[Floats], float]]
    ) -> Iterator[tuple[list[Floats], float]]:
        try:
            for step in steps:
                if self.kalman.parameters.get(TRANSMISSION, 1) > _RUNAWAY:
                    reason = "no transmission is high enough, as when the model has no one left to infect"
                    break
                yield step
            else:
                return
        except ComputationError as error:
            reason = error.message
        message = f"the filter loses the reports after {self.found.when(self.kalman.time)}: {reason}"
        self._loss = ComputationError("E006", message, hint=_advice(self.kalman))

    @cached_property
    def is_hopeless(self) -> bool:
        """Whether most of some series' reports in the first months of a long run are outliers."""
        if len(self.found.times(0.0)) < 2 * _TRIAL:
            return False
        *_, (innovations, _) = [([], 0.0), *islice(self._steps, _TRIAL)]
        return any(np.sum(np.abs(rows[:, 2]) > SURPRISE) > _TRIAL / 2 for rows in innovations)

    @cached_property
    def outcome(self) -> tuple[list[Floats], float]:
        return [([], 0.0), *self._steps][-1]

    @property
    def loss(self) -> ComputationError | None:
        """Why the filter did not reach the last report."""
        _ = self.outcome
        return self._loss

    @cached_property
    def blind_spell(self) -> tuple[str, ...]:
        """A note if the doubt about the infected dwarfs their number, where linear steps no longer hold."""
        kalman = self.kalman
        times = self.found.times(0.0)
        infected = np.isin(kalman.model.compartments, kalman.model.infected).repeat(kalman.model.groups)
        weights = infected @ compartment_sums(kalman)
        means, covariances = kalman.history(False)
        doubts = np.sqrt(np.maximum(covariances[:, : kalman.size, : kalman.size] @ weights @ weights, 0))
        blind = doubts > np.maximum(
            _BLIND * np.abs(means[:, : kalman.size] @ weights), _FEW * kalman.in_people
        )
        if not (blind[-1] or blind.mean() > 0.1):
            return ()
        return (
            f"On {blind.sum():,} days, the last being {self.found.when(times[blind][-1])}, the reports do not show"
            f" how many are infected, so transmission and R cannot be trusted. {_ADVICE}",
        )

    @property
    def overconfidence(self) -> tuple[str, ...]:
        if not (names := undetermined(self.kalman, self.reports, self.found.times(0.0))):
            return ()
        drifting = ", ".join(each.label for each in self.kalman.drifts if each.pace)
        return (
            f"With {drifting} all drifting, the reports leave {', '.join(names)} undetermined: their"
            " estimates rest on the starting values, and their intervals may miss the truth by far. Let fewer"
            " drift, or observe more.",
        )

    @property
    def likelihood(self) -> float:
        return self.outcome[1]

    @property
    def failing(self) -> dict[str, Monitor]:
        monitors = _monitors(self.found, self.reports, self.outcome[0])
        return {name: each for name, each in monitors.items() if not each.follows}


def _by_particles(stated: _Attempt, moved: _Attempt, count: int, seed: int) -> tuple[_Attempt, Pass]:
    """From the stated start, unless the particles fail there and do far better from the moved one.

    The likelihood is the stated start's in either case.
    """
    from epiloop.inference.filters.particle import follow_particles

    def run(start: _Attempt) -> Pass:
        found = start.found
        return follow_particles(start.kalman, start.reports, found.times(0.0), count, seed, found.when)

    if moved is stated:
        return stated, run(stated)
    try:
        own = run(stated)
    except ComputationError:
        return moved, replace(run(moved), log_likelihood=-math.inf)
    if own.notes:
        with contextlib.suppress(ComputationError):
            other = run(moved)
            if other.log_likelihood > own.log_likelihood + _DECISIVE:
                return moved, replace(other, log_likelihood=own.log_likelihood)
    return stated, own


def _advice(kalman: KalmanFilter) -> str:
    people = kalman.states.sum()
    return f"The model has {people:,.0f} people. " * bool(kalman.in_people) + _ADVICE


def _paces(model: Model, drift: Mapping[str, float | None] | Sequence[str] | str | None) -> dict[str, float]:
    if drift is None:
        return {"transmission": USUAL_PACE} if model.infected else {}
    given = drift if isinstance(drift, Mapping) else dict.fromkeys(names_in(drift))
    return {name: USUAL_PACE if pace is None else pace for name, pace in given.items()}


def _others(model: Model, parameters: Mapping[str, Any] | None, observed: Sequence[str]) -> list[str]:
    """What may drift beside transmission: the shares reported, and the rates of flows other than infection and
    its progress, which reports cannot tell from transmission. One series supports only the first kind."""
    model, given = apply_once(model, parameters)
    infections = infection_flows(model) if model.infected else []
    infected = set(model.infected)
    fixed = ["transmission", *(name for each in model.changes for name in each.set)]
    movable = [
        name
        for name in usual_free(model, fixed)
        if isinstance(value := model.parameters[name].value, Number)
        and 0 < given.get(name, value.value) < model.parameters[name].range[1]
    ]
    used = {name for each in observed for name in reachable_names(model, Name(split_selection(each)[0]))}
    if len(observed) > 1 or used.isdisjoint(movable):
        for name, flow in model.flows.items():
            if name not in infections and not {flow.source, flow.target} <= infected:
                used |= reachable_names(model, flow.value)
    return [name for name in movable if name in used]


def _monitors(
    found: Observations, reports: Sequence[Reports], innovations: Sequence[Floats]
) -> dict[str, Monitor]:
    return {
        each.series.name: monitor(each, rows[:, 2], [*map(found.when, each.series.ends)])
        for each, rows in zip(reports, innovations, strict=True)
    }


def _track(
    kind: str,
    kalman: KalmanFilter,
    found: Observations,
    reports: Sequence[Reports],
    result: Pass,
    notes: list[str],
) -> StateEstimates:
    model = kalman.model
    times = found.times(0.0)
    monitors = _monitors(found, reports, result.innovations)
    for each, rows in zip(found.series, result.innovations, strict=True):
        if np.median(np.abs(rows[-_RECENT:, 2])) > 2 * SURPRISE:
            message = f'the filter cannot follow "{each.column}" to its end: it expects {rows[-1, 0]:,.4g}'
            raise ComputationError(
                "E006", f"{message}, and {each.values[-1]:,.4g} is reported", hint=_advice(kalman)
            )
        if not (seen := monitors[each.name]).follows:
            notes.append(
                f"{each.column}: reports differ from what the filter expects by {seen.bias:+.1f} standard deviations"
                f" on average, and {seen.size:.1f} typically, so its intervals cannot be trusted. {_ADVICE}"
            )
    for at, walk in enumerate(kalman.drifts, len(model.compartments) * model.groups):
        edges = walk.value(np.array(walk.bounds))
        if walk.scale != "value" and np.isclose(result.filtered[:, :1, at], edges, atol=0).any():
            notes.append(
                f"{walk.label} drifted as far as it can, which suggests that the model lacks something."
            )
        elif walk.name == TRANSMISSION and result.filtered[-1, 0, at] > _SUSPECT * max(
            np.median(result.filtered[: min(_TRIAL, len(times) // 2), 0, at]), 1
        ):
            notes.append(
                f"Transmission ends at {result.filtered[-1, 0, at]:.0f} times the model's own. If few are left to"
                " infect, the model lacks something, such as waning immunity, or its population is wrong."
            )
    for note in notes:
        warn(note)
    labels = [each.label for each in kalman.drifts]
    cells = [
        f"{n}[{label}]" if model.strata else n for n in model.compartments for label in group_labels(model)
    ]
    *latest, rt = (Interval(*column) for column in result.filtered[-1].T.tolist())
    frames = [
        pd.DataFrame(rows, columns=["expected", "sd", "score"]).assign(
            name=s.name, day=s.ends, reported=s.values
        )
        for s, rows in zip(found.series, result.innovations, strict=True)
    ]
    return StateEstimates(
        model=model.name,
        filter=kind,
        day=float(times[-1]),
        date=found.origin and found.origin + datetime.timedelta(float(times[-1])),
        states=dict(zip(cells, latest, strict=False)),
        parameters=dict(zip(labels, latest[len(cells) :], strict=True)),
        rt=None if np.isnan(rt.estimate) else rt,
        log_likelihood=float(result.log_likelihood),
        follows=not result.is_blind and all(each.follows for each in monitors.values()),
        monitor=monitors,
        readings=found.readings,
        notes=tuple(notes),
        filtered=_dataset(model, labels, found, result.filtered),
        smoothed=None if result.smoothed is None else _dataset(model, labels, found, result.smoothed),
        innovations=pd.concat(frames, ignore_index=True)[
            ["name", "day", "reported", "expected", "sd", "score"]
        ],
        _origin=found.origin,
        _infected=model.infected,
    )


def _dataset(model: Model, drifting: Sequence[str], found: Observations, paths: Floats) -> xr.Dataset:
    times = found.times(0.0)
    strata = [each.name for each in model.strata]
    coordinates: dict[str, Any] = {
        "day": times if (times % 1).any() else times.astype(int),
        "bound": list(BOUNDS),
    }
    if found.origin:
        coordinates["date"] = (
            "day",
            np.datetime64(found.origin, "s") + np.round(times * 86_400).astype("m8[s]"),
        )
    coordinates |= {each.name: list(each.groups) for each in model.strata}
    count = len(model.compartments) * model.groups
    people = np.moveaxis(paths[..., :count].reshape(len(times), 3, -1, *model.shape), 2, 0)
    variables = {
        name: (("day", "bound", *strata), part) for name, part in zip(model.compartments, people, strict=True)
    }
    for at, name in enumerate([*drifting, RT][: len(drifting) + bool(model.infected)], count):
        variables[name] = ("day", "bound"), paths[..., at]
    return xr.Dataset(variables, coordinates, {"model": model.name, "format": 1})
