"""`assess`: from reports to a situation report and, given a capacity, a policy verdict."""

import os
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, Unpack
from urllib.parse import urlsplit

from epiloop.arguments import require
from epiloop.assessment.epidemic import DEFAULT_MODEL, with_cases
from epiloop.assessment.groups import ByGroup, assess_groups
from epiloop.assessment.place import AssessmentJob, assess_place
from epiloop.assessment.previous import PreviousLike, read_previous
from epiloop.assessment.results import Assessment, AssessmentByGroup
from epiloop.engines.driver import usable_cores
from epiloop.errors import InputError
from epiloop.experiments.dask import on_scheduler
from epiloop.model.delays import refuse_delays
from epiloop.model.diseases.disease import DiseaseLike, load_disease
from epiloop.model.groups import split_selection
from epiloop.model.loading.build import ModelLike, load
from epiloop.model.loading.measure_files import MeasuresLike, load_measures
from epiloop.model.loading.overrides import by_name
from epiloop.observation.families import DEFAULT_FAMILY, FamilyName
from epiloop.readers.options import ReadOptions, Source


@on_scheduler
def assess(
    data: Source,
    *,
    capacity: Mapping[str, ByGroup] | None = None,
    population: ByGroup | None = None,
    observe: Mapping[str, str] | None = None,
    column: str | None = None,
    disease: DiseaseLike | None = None,
    immune: float | None = None,
    measures: MeasuresLike | None = None,
    by: str | None = None,
    place: str | None = None,
    previous: PreviousLike | None = None,
    model: ModelLike = DEFAULT_MODEL,
    parameters: Mapping[str, Any] | None = None,
    days: int = 180,
    delay: float = 3,
    most_restriction: float = 0.8,
    family: FamilyName = DEFAULT_FAMILY,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Unpack[ReadOptions],
) -> Assessment | AssessmentByGroup:
    """Say where a reported epidemic is going and, given a capacity, which measures keep it under at least burden.

    The last 91 days of reports give a posterior, whose projections agree with the forecaster and the earlier seasons.
    Each measure and some escalation plans are evaluated on the same ones, having been tuned on others. With no
    disease and no measures, the options are smooth and threshold rules that cut all contacts.

    Parameters
    ----------
    data : str, path or DataFrame
        The reports.
    capacity : mapping of str to float or str, optional
        The upper limit on each compartment, output or flow, in people. That of a flow is by the day, unless it is
        written like "900/week". With `by`, each may be a file or a mapping, as `population` may.
    population : float, path or mapping, optional
        The number of people that the reports cover. A catalog model or a disease needs it. With `by`, it may be a
        file or a mapping with a number for each group.
    observe : mapping of str to str, optional
        The column that holds each observed name of the model.
    column : str, optional
        The column of the cases, in place of `observe`.
    disease : str, path or mapping, optional
        A name from `diseases`, or a disease file. Without it, values like those of COVID-19 in 2020 apply.
    immune : float, optional
        The share who are immune at the start.
    measures : str, path or mapping, optional
        The measures on offer, in place of the disease's own: a file of them, or another disease's name.
    by : str, optional
        A column, such as the region, for each of whose values there is an assessment.
    place : str, optional
        The name of the place, for the title. By default, what `where` or `by` chooses, if anything.
    previous : path, mapping, Assessment or AssessmentByGroup, optional
        An earlier result, or its JSON. The verdict then says what has changed.
    model : str, path, mapping or Model
        Any model with `infected` compartments and a `contact()`, in place of the disease's. Its policy is set aside.
    parameters : mapping, optional
        Values to fix, which would otherwise be estimated, and reporting delays such as `cases.delay`.
        A disease's value may be given a new 95% range, as "2:4".
    days : int
        The horizon after the last report, from 7 to 1000 days.
    delay : float
        The reporting delay that decisions face, from 0 to 42 days.
    most_restriction : float
        The largest share of contacts that a rule or a general restriction may cut.
    family : {"negative-binomial", "poisson"} or another registered family
        The distribution of the reports about their means, in the observation model.
    seed : int
        Fixes the posterior draws and the projections.
    workers : int, optional
        The threads that share the groups. The default is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler that shares them instead.
    **options
        How to read the file, as for `data`.

    Returns
    -------
    Assessment or AssessmentByGroup
        The trend, the next four weeks, the peak and the beds; and each option's probability of exceeding capacity,
        its burden and what it averts, and the recommendation. With `by`, one for each group.

    References
    ----------
    Oliver, He and Reynolds (1996): randomised maximum likelihood, which samples the posterior.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> cases = np.random.default_rng(0).poisson(200 * np.exp(-0.05 * np.arange(15)))
    >>> reports = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=15), "new_cases": cases})
    >>> found = epiloop.assess(reports, column="new_cases", population=1e6, capacity={"H": 5000}, days=7)
    >>> found.recommended
    'no change'
    """
    require("days", days, 7, 1000, whole=True)
    require("delay", delay, 0, 42)
    require("most_restriction", most_restriction, 0.01, 1)
    require("seed", seed, 0, whole=True)
    if workers is not None:
        require("workers", workers, 1, whole=True)
    if capacity is not None and not isinstance(capacity, Mapping):
        raise InputError("U001", "a capacity needs a name", hint='Give it as in {"H": 30000}.')
    if place is not None and not (isinstance(place, str) and place.strip() and place.isprintable()):
        raise InputError("U001", "the place must be a name, on one line")
    chosen = None
    overrides = by_name(parameters)
    stated = load(model)
    if disease is not None:
        chosen = load_disease(disease)
        is_own = not (isinstance(model, str) and model == DEFAULT_MODEL)
        of_model = {name: value for name, value in overrides.items() if is_own and name in stated.parameters}
        if (immune is not None or "immune" in overrides) and chosen.values["immune"].low > 0.5:
            # Where most are immune, those at risk are the pockets that are not, so a stated immunity covers both.
            chosen, _ = chosen.with_values({"at_risk": 1})
        chosen, rest = chosen.with_values(
            {name: overrides[name] for name in overrides if name not in of_model}
        )
        parameters = {**rest, **of_model}
        stated = stated if is_own else chosen.model
    refuse_delays(stated, "assess")
    if not observe or any(split_selection(name)[0] == "cases" for name in observe):
        stated = with_cases(stated)
    job = AssessmentJob(
        source=PurePath(urlsplit(str(data)).path).name if isinstance(data, str | os.PathLike) else "a table",
        model=stated,
        disease=chosen,
        overrides={
            name: value for name, value in overrides.items() if chosen and name not in (parameters or {})
        },
        parameters=parameters,
        immune=immune,
        observe=observe,
        column=column,
        days=int(days),
        delay=delay,
        most_restriction=most_restriction,
        family=family,
        seed=int(seed),
        place=place and place.strip(),
        by=by,
        previous=None if previous is None else read_previous(previous),
        measures=None if measures is None else load_measures(measures),
    )
    if by is not None:
        return assess_groups(job, data, options, by, population, capacity, workers or usable_cores())
    if isinstance(population, str | os.PathLike | Mapping):
        hint = "Write it like 5_800_000. A population for each group needs --by."
        raise InputError("U001", f'the population must be a number, not "{population}"', hint=hint)
    return assess_place(job, data, options, population, capacity)  # type: ignore[arg-type]
