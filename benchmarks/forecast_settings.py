"""Derive the forecaster's general rule from the ILINet, Italian, French and Czech files.

python benchmarks/forecast_settings.py DATA_FOLDER

Nothing after June 2023 is read, so the season on which the forecaster is judged stays unseen.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import stdtrit

from epiloop.estimation.forecasting import outlook
from epiloop.estimation.forecasting.archive import open_archive
from epiloop.estimation.forecasting.forecaster import in_blocks
from epiloop.estimation.forecasting.wis import LEVELS

ITALY, REGIONS = "italy/dpc-covid19-ita-andamento-nazionale.csv", "italy/dpc-covid19-ita-regioni.csv"
# The file, its column, its locations, reading options, and the share of counts kept (to learn small numbers).
TRAINING = [
    ("fluview/ILINet.csv", "ILITOTAL", None, {"since": "2003-01-01"}, 1),
    ("fluview/ILINet.csv", "AGE 5-24", None, {"since": "2003-01-01"}, 0.02),
    ("fluview/ILINet_4states.csv", "ILITOTAL", "REGION", {}, 1),
    (ITALY, "nuovi_positivi", None, {}, 1),
    (ITALY, "deceduti", None, {"kind": "cumulative"}, 1),
    (REGIONS, "nuovi_positivi", "denominazione_regione", {}, 1),
    ("france/covid-hospit-incid_5dep.csv", "incid_hosp", "dep", {}, 1),
    ("france/covid-hospit-incid_5dep.csv", "incid_rea", "dep", {}, 1),
    ("czechia/hospitalizace.csv", "pacient_prvni_zaznam", None, {}, 1),
]
FIELDS = ("effect", "persistence", "below", "above", "noise")
STEPS = (1, 2, 3, 4)


def panels(folder):
    random = np.random.default_rng(0)
    for file, column, by, options, share in TRAINING:
        options = {"kind": "incidence", "until": "2023-06-30", **options}
        panel = open_archive(folder / file, column, by, options).known()
        values = panel.values
        if share < 1:
            values = random.binomial(np.nan_to_num(values).astype(int), share) + 0 * values
        yield f"{file} {column}", values, panel.calendar.period


def cases(folder):
    """Signals, and for each step the truth and the weights that make a flat forecast score 1 on each scale."""
    for _, values, period in panels(folder):
        signals = outlook.read_signals(*in_blocks(values, period == 1))
        truth = np.array([outlook._shifted(signals.logs, steps) for steps in STEPS])
        usable = ~np.isnan(truth.sum(axis=0) + signals.logs) & (np.cumsum(signals.logs > 0, axis=1) >= 4)
        now, truth = signals.logs[usable], truth[:, usable]
        trend = type(signals.trend)(*(part[usable] for part in vars(signals.trend).values()))
        worth = usable.sum() ** 0.4
        weights = [worth / np.abs(scale(truth) - scale(now)).sum() for scale in (np.array, np.exp)]
        yield outlook.Signals(now, trend, signals.own[usable], signals.unrest[usable]), truth, weights


def settings_of(numbers):
    sizes = np.cumsum([len(getattr(outlook.Settings(), name)) for name in FIELDS])
    return replace(outlook.Settings(), **dict(zip(FIELDS, np.split(numbers, sizes[:-1]), strict=True)))


def tune(folder):
    signals, truth, weights = zip(*cases(folder), strict=True)
    on_logs, on_counts = np.repeat(weights, [part.shape[1] for part in truth], axis=0).T[..., None]
    trend = type(signals[0].trend)(*np.hstack([list(vars(part.trend).values()) for part in signals]))
    own, unrest = (np.vstack([getattr(part, name) for part in signals]) for name in ("own", "unrest"))
    joined, truth = outlook.Signals(trend.level, trend, own, unrest), np.hstack(truth)[..., None]
    standard = stdtrit(outlook._TAILS, LEVELS)

    def rules(numbers):
        found = [outlook.general_rule(joined, steps, settings_of(numbers)) for steps in STEPS]
        return np.array([[rule.centre, rule.below, rule.above] for rule in found]).swapaxes(0, 1)

    def loss(numbers):
        parts = rules(numbers)
        logs = outlook.Outlook(*parts).quantiles(LEVELS).clip(max=25)
        tilt, counts = ((logs > truth) - LEVELS) / len(LEVELS), np.exp(logs)
        value = np.sum(tilt * (on_logs * (logs - truth) + 0.5 * on_counts * (counts - np.exp(truth))))
        slope = tilt * (on_logs + 0.5 * on_counts * counts) * (logs > 0)
        slopes = np.array([slope.sum(axis=-1), slope @ standard.clip(max=0), slope @ standard.clip(min=0)])
        nudged = [np.vdot(rules(numbers + step) - parts, slopes) for step in 1e-6 * np.eye(len(numbers))]
        away = numbers - start
        return value + 0.1 * away @ away, np.array(nudged) / 1e-6 + 0.2 * away

    start = np.array(
        [0, 0.7, 0.7, *[0] * 6, 0, *[0.7] * 7, 0.3, *[-1, 0.5, 0, 0, 0, 0, 0.8] * 2, -0.5, -0.5, -0.5], float
    )
    bounds = [(0, 0.95) if 9 <= at < 18 else (-5, 5) for at in range(len(start))]
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 60})
    for name in FIELDS:
        print(f"{name} = {tuple(getattr(settings_of(best.x), name).round(2).tolist())}")


if __name__ == "__main__":
    tune(Path(sys.argv[1]))
