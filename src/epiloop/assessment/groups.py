"""An assessment for each region or age, ranked by concern."""

import functools
import os
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epiloop.assessment.place import AssessmentJob, assess_place
from epiloop.assessment.policy.capacity import split_unit
from epiloop.assessment.policy.evaluation import ACCEPTED_RISK
from epiloop.assessment.previous import PreviousResults
from epiloop.assessment.results import Assessment, AssessmentByGroup
from epiloop.assessment.scope import place_name
from epiloop.errors import InputError, warn
from epiloop.experiments.groups import GroupFailure, by_group
from epiloop.forecasting.seasons.intensity import LEVELS
from epiloop.readers.matrices.vectors import read_lookups
from epiloop.readers.options import ReadOptions, Source
from epiloop.readers.parsing.cells import as_code
from epiloop.readers.series.aggregation import total_among

# One number for every group, a number for each label, or a file of them.
ByGroup = float | str | os.PathLike[str] | Mapping[str, float | str]

_ALL_AGES = re.compile(r"A?0+ ?\+")
_STATES = re.compile("location|state|jurisdiction|region|abbreviation", re.IGNORECASE)


class _Lookup:
    """A value for each group. A file's labels may be in any of its columns, such as a name or a code."""

    def __init__(self, what: str, given: ByGroup, by: str, column: str) -> None:
        self.what = what
        self.unit = ""
        self.shared: float | str | None = None
        self.tables: list[Mapping[str, float | str]] = []
        if isinstance(given, Mapping):
            self.tables = [{as_code(str(label)): value for label, value in given.items()}]
            return
        value, self.unit = split_unit(os.fspath(given) if isinstance(given, os.PathLike) else given)
        try:
            self.shared = float(value)
        except ValueError:
            self.tables = list(read_lookups(str(value), by, column))

    def of(self, label: str) -> float | str:
        found = (table[key] for table in self.tables for key in table if _same(key, label))
        value = self.shared if self.shared is not None else next(found, None)
        if value is None:
            raise InputError(
                "D007", f'no {self.what} is given for "{label}"', hint="Check how its label is spelt."
            )
        return f"{value}{self.unit}" if self.unit else value


def _same(key: str, label: str) -> bool:
    """A spreadsheet drops a code's leading zeros."""
    if key.isdecimal() and label.isdecimal():
        return int(key) == int(label)
    return key.strip().casefold() == label.strip().casefold()


def assess_groups(
    job: AssessmentJob,
    source: Source,
    options: ReadOptions,
    by: str,
    population: ByGroup | None,
    capacity: Mapping[str, ByGroup] | None,
    workers: int | None,
) -> AssessmentByGroup:
    if job.previous:
        job.previous.check_by(by)
    people = None if population is None else _Lookup("population", population, by, "population")
    limits = {name: _Lookup(f"capacity of {name}", each, by, name) for name, each in (capacity or {}).items()}
    groups = by_group(functools.partial(_assess_group, job, people, limits), source, by, options, workers)
    if people and people.shared is not None and len(groups) > 1:
        warn(
            f"Every group is taken to have {people.shared:,.0f} people. A file can give each its own population."
        )
    # A filter on `by` itself chooses the groups, and names no place that holds them.
    others = {name: values for name, values in (options.get("where") or {}).items() if name != by}
    return ranked(by, groups, job.place or place_name(None, {"where": others}, None))


def ranked(
    by: str, groups: Mapping[str, Assessment | GroupFailure], place: str | None = None
) -> AssessmentByGroup:
    assessed = {label: each for label, each in groups.items() if isinstance(each, Assessment)}
    totals = _totals(assessed, by)
    parts = [label for label in assessed if label not in totals]
    ranking = tuple(sorted(parts, key=lambda label: _concern(assessed[label]), reverse=True))
    return AssessmentByGroup(by, dict(groups), ranking, totals, place)


def _totals(assessed: Mapping[str, Assessment], by: str) -> tuple[str, ...]:
    """The groups that hold the others, by their names or by their weekly reports."""
    labels = list(assessed)
    if len(labels) < 2:
        return ()
    series = [each._chart.past for each in assessed.values()]
    codes = np.concatenate([np.full(len(each.ends), at) for at, each in enumerate(series)])
    ends = [
        past.ends + (found.as_of.toordinal() - found.day if found.as_of else 0)
        for found, past in zip(assessed.values(), series, strict=True)
    ]
    weeks = np.unique(np.concatenate(ends), return_inverse=True)[1]
    amounts = np.concatenate([each.values for each in series])
    found = {total_among(codes, labels, weeks, amounts)}
    largest = labels[int(np.bincount(codes, amounts).argmax())]
    # These names say so even where the file has only some of the parts.
    if _ALL_AGES.fullmatch(largest) or (largest == "US" and _STATES.search(by)):
        found.add(largest)
    return tuple(label for label in labels if label in found)


def _assess_group(
    job: AssessmentJob,
    people: _Lookup | None,
    limits: Mapping[str, _Lookup],
    table: Source,
    options: ReadOptions,
    label: str,
) -> Assessment:
    population = float(people.of(label)) if people else None
    if job.previous:
        earlier = job.previous.results.get(label)
        if earlier is None:
            warn("The previous result has no assessment of this group, so no changes are given.")
        job = replace(job, previous=PreviousResults(None, {"": earlier}) if earlier else None)
    return assess_place(
        job, table, options, population, {name: each.of(label) for name, each in limits.items()}
    )


def _concern(found: Assessment) -> tuple[float, ...]:
    """First the probability of passing capacity, where it is over the accepted risk; then the intensity that the
    next four weeks should reach; then their highest report for each head.
    """
    over = (found.options[0].chance_over_capacity if found.options else None) or 0.0
    highest = max(each.estimate for each in found.outlook)
    level = 0
    if found.intensity:
        weekly = max(found.intensity.value, found._chart.bands[2, :4].max())
        level = sum(weekly > found.intensity.thresholds[name] for name in LEVELS[1:])
    return over * (over > ACCEPTED_RISK), level, highest / found.population
