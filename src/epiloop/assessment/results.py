"""What `assess` returns."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from epiloop.assessment.previous import Changes
from epiloop.errors import EpiloopError
from epiloop.experiments.groups import Grouped
from epiloop.forecasting.seasons.intensity import Intensity
from epiloop.inference.nowcast import NowcastValue
from epiloop.interval import Interval
from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import ObservedSeries
from epiloop.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Point:
    """A value on a day, counted from the last report. `date` is None where the data have only day numbers."""

    date: datetime.date | None
    day: int
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Timing:
    """The median day of an event, counted from the last report, and its 95% interval; and the same as dates."""

    days: Interval
    estimate: datetime.date | None
    low: datetime.date | None
    high: datetime.date | None


@dataclass(frozen=True)
class SmallOutbreak:
    """For a small outbreak, with no further importation: the probabilities that nobody is infected now, and that
    nobody is at the horizon; and the reports until then.
    """

    probability_over: float
    probability_of_dying_out: float
    further_reports: Interval


@dataclass(frozen=True)
class Averted:
    """Paired differences within the horizon. An outcome that the model does not count is None."""

    infections: Interval
    admissions: Interval | None
    deaths: Interval | None


@dataclass(frozen=True)
class Step:
    """A measure in a plan. It is decided when the series `watch` reaches `trigger`, or at once if that is None, and
    lifted below `release`, or never. Both are totals for a week, or else numbers present.

    `probability` is that it is used within the horizon. `start` is the median date on which it then takes effect.
    """

    measure: str
    label: str
    kind: str
    watch: str
    trigger: float | None
    release: float | None
    lead_time: float
    shortest_duration: float
    probability: float
    start: datetime.date | None


@dataclass(frozen=True, eq=False)
class Option:
    """One course of action. `peak` and `path` are of the first capacity, or else of the first series;
    `chance_over_capacity` is the probability of exceeding any, and None without a capacity.

    `first_over_capacity` is the date by which half of the projections have passed it. `restriction_days` is the
    mean of the restriction summed over the days, and `burden` that of the squared severity. `delay_margin` is in whole
    days, and given for a rule or the recommended plan, if it holds. `policy` is a rule as a model file's `[policy]`
    table, and `steps` are a plan's measures. `cost_of_waiting` is what a first decision a week later would add. An
    option is `efficient` if no other beats it on burden, harm and risk, and, where it acts, if it lowers the risk or
    averts half a person or more. `beds_added` is in the unit of the first capacity that it raises.
    """

    name: str
    rule: str
    peak: Interval
    chance_over_capacity: float | None
    first_over_capacity: datetime.date | None
    restriction_days: float
    delay_margin: float | None
    policy: Mapping[str, Any] | None
    path: tuple[Point, ...]
    # For each capacity and for the restriction: the quantiles 2.5%, 25%, 50%, 75% and 97.5% of each day.
    _bands: Mapping[str, Floats] = field(repr=False)
    # The days from now by which 2.5%, 50% and 97.5% of the projections are over capacity.
    _over: Floats = field(repr=False)
    steps: tuple[Step, ...] = ()
    burden: float = 0.0
    averted: Averted | None = None
    cost_of_waiting: Averted | None = None
    efficient: bool = True
    beds_added: float | None = None


@dataclass(frozen=True)
class Slack:
    """Whether the recommended option `holds` with reports `days` later than assumed, and its probability of exceeding
    capacity then. `burden_with` and `burden_without` are the least found with that slack, if any has it, and without.
    """

    days: float
    holds: bool
    chance_over_capacity: float
    burden_with: float | None
    burden_without: float


@dataclass(frozen=True)
class AfterHorizon:
    """The `days` after the horizon, with all measures lifted and transmission held as it then is.

    The probabilities of exceeding capacity are under the option and with no change. `share_postponed` is the part of
    the mean infections averted that then happen after all.
    """

    days: int
    chance_over_capacity: float | None
    chance_with_no_change: float | None
    share_postponed: float
    postpones: bool


@dataclass(frozen=True)
class Assumption:
    """An assumption at the unfavourable end of its range, and the probability of exceeding capacity there."""

    name: str
    about: str
    chance_over_capacity: float


@dataclass(frozen=True)
class ParameterEstimate:
    """A prior (`before`) and a posterior (`after`). The value is `assumed` if the data hardly narrowed it."""

    name: str
    about: str
    before: Interval
    after: Interval
    assumed: bool


@dataclass(frozen=True)
class Hindcast:
    """A no-change projection, `made` from the reports up to an earlier day, against what was then reported.

    `score` is the weighted interval score of log(1 + x), and `flat_score` that of repeating the last report.
    """

    series: str
    made: str
    days_ahead: float
    projected: Interval
    reported: float
    score: float
    flat_score: float

    @property
    def held(self) -> bool:
        return self.projected.low <= self.reported <= self.projected.high


@dataclass(frozen=True)
class StressMap:
    """The probability of exceeding capacity under a rule: a row for each ascertainment, a column for each delay."""

    option: str
    delays: tuple[float, ...]
    seen: tuple[float, ...]
    chance_over_capacity: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False)
class Optimal:
    """The cheapest weekly schedule for the median projection, with perfect foresight.

    Up to the optimiser, which is local, no weekly rule that holds on that projection costs less. The `rule_`
    fields say how the best rule does on it. `restriction` is by day from now. Where nothing is `feasible`, the
    schedule is the one that comes nearest.
    """

    restriction_days: float
    feasible: bool
    rule: str
    rule_restriction_days: float
    rule_holds: bool
    restriction: tuple[float, ...]
    _path: Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """Reports, with the median and the 95% posterior predictive interval."""

    observed: ObservedSeries
    band: Floats


@dataclass(frozen=True, eq=False)
class Chart:
    """The first series: its `past`, and on the days `ahead` the quantiles 2.5%, 25%, 50%, 75% and 97.5%.

    Its values are for `period` days each.
    """

    past: ObservedSeries
    period: float
    ahead: Floats
    bands: Floats


@dataclass(frozen=True, eq=False)
class Assessment(Result, view="assessment"):
    """Where an epidemic is going and, given a capacity, the mildest plan that keeps it under.

    Attributes
    ----------
    verdict : tuple of str
        The findings, as sentences.
    disease : str or None
        The disease whose values were used. None for a model of your own with no disease named.
    generation_time : Interval or None
        Its mean, in days.
    series : str
        The first observed name, which `nowcast`, `outlook`, `peak_ahead` and `intensity` are of.
    period : float
        The days between its reports, or 7 if they are irregular.
    probability_of_growth : float
        The posterior probability that infections are rising.
    nowcast : tuple of NowcastValue
        The reports that are still incomplete, where the file has revisions.
    outlook : tuple of Point
        The reports of the next four weeks, with 95% prediction intervals.
    peak_ahead : Interval
        The highest report within `days`.
    peak_date : Timing
        When that comes.
    peak_is_bounded : bool
        False where the upper end of `peak_ahead` rests on assumptions, and not on the data.
    beds_needed : Interval or None
        The most people in the compartment H within `days`. None if the model has none.
    intensity : Intensity or None
        The last week against earlier seasons, by the moving epidemic method. None without them.
    outbreak : SmallOutbreak or None
        For a small outbreak, the probabilities that it is over, or will die out.
    rt, growth_rate : Interval
        The effective reproduction number and the daily growth rate at the last report, with 95% credible intervals.
    recommended : str or None
        The name of the least burdensome option that stays under capacity with 90% probability.
    delay_margin : float or None
        The longest reporting delay, in whole days, up to which the recommended option keeps that probability.
    options : tuple of Option
        No change, then each measure alone and the mildest plans found, or else rules. Empty if none was weighed.
    optimal : Optimal or None
        The cheapest schedule with perfect foresight. None for plans of measures, or if the optimiser failed.
    stress : StressMap or None
        The best option's probability of exceeding capacity, by delay and ascertainment.
    advice : tuple of str
        What to do, in two sentences for a reader who is no modeller.
    advised : str or None
        The option that those name: the recommended one or, where none meets the risk, the nearest.
    slack : Slack or None
        Whether the recommended option holds with reports a week later, and what that costs.
    after_horizon : AfterHorizon or None
        What follows if its measures end at the horizon.
    most_sensitive_to : Assumption or None
        The assumption that most raises its probability of exceeding capacity.
    hindsight : tuple of Hindcast
        Hindcasts: projections made one to three weeks earlier, against what was then reported.
    source, model : str
        The names of the data and of the model.
    place : str or None
        As it was stated, or as the filters chose it.
    as_of : datetime.date or None
        The date of the last report.
    day : float
        Its day number, in the model's time.
    cautions : tuple of str
        The verdict's main caveats, for a reader who is no modeller.
    changes : Changes or None
        What differs from the `previous` result, and how its outlook compared with what came.
    population : float
        The people whom the reports cover.
    days : int
        The horizon.
    capacity : mapping of str to float
        Each limit, by the day for a flow.
    readings : tuple of str
        How each column was read.
    estimates : tuple of ParameterEstimate
        Each parameter's prior and posterior.
    assumptions, notes : tuple of str
        All that was taken as given, and remarks on the data.
    """

    verdict: tuple[str, ...]
    disease: str | None
    generation_time: Interval | None
    series: str
    period: float
    probability_of_growth: float
    nowcast: tuple[NowcastValue, ...]
    outlook: tuple[Point, ...]
    peak_ahead: Interval
    peak_date: Timing
    peak_is_bounded: bool
    beds_needed: Interval | None
    intensity: Intensity | None
    outbreak: SmallOutbreak | None
    rt: Interval
    growth_rate: Interval
    recommended: str | None
    delay_margin: float | None
    options: tuple[Option, ...]
    optimal: Optimal | None
    stress: StressMap | None
    hindsight: tuple[Hindcast, ...]
    source: str
    model: str
    as_of: datetime.date | None
    population: float
    days: int
    capacity: Mapping[str, float]
    readings: tuple[str, ...]
    estimates: tuple[ParameterEstimate, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    _fitted: tuple[FittedSeries, ...] = field(repr=False)
    _rt_path: tuple[Floats, Floats] = field(repr=False)
    _chart: Chart = field(repr=False)
    _units: Mapping[str, tuple[float, str]] = field(repr=False)
    advice: tuple[str, ...] = ()
    advised: str | None = None
    slack: Slack | None = None
    after_horizon: AfterHorizon | None = None
    most_sensitive_to: Assumption | None = None
    place: str | None = None
    day: float = 0.0
    cautions: tuple[str, ...] = ()
    changes: Changes | None = None
    _labels: Mapping[str, str] = field(default_factory=dict, repr=False)
    # The disease as it stands in a sentence, if one was named.
    _disease: str | None = field(default=None, repr=False)
    # The text of the scenario file, or why there is none.
    _plan: str | EpiloopError | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        return "\n".join(self.verdict)


@dataclass(frozen=True, eq=False, repr=False)
class AssessmentByGroup(Grouped[Assessment], view="assessment by group"):
    """An assessment for each value of a column.

    Attributes
    ----------
    by : str
        The column.
    groups : dict
        For each value, its `Assessment`, or why there is none.
    ranking : tuple of str
        The values that were assessed, those of most concern first.
    totals : tuple of str
        Those that are a total of the others, such as all ages. They are assessed, but not ranked.
    """

    ranking: tuple[str, ...]
    totals: tuple[str, ...] = ()
    _place: str | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        return f"Assessments by {self.by}, those of most concern first: {', '.join(self.ranking)}"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each group, those of most concern first."""
        return Result.to_frame(self)
