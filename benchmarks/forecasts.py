"""Score the forecaster against its targets: python benchmarks/forecasts.py. Exits 1 if a target is missed.

None of these series and seasons had a part in choosing the settings.
"""

import sys
import time
import warnings

from measuring import SHARED

import epiloop

DATA = SHARED / "data"
HUB = DATA / "flusight"
TRUTH = HUB / "target-hospital-admissions.csv"
OTHERS = {
    "Influenza admissions, 2024-25": (TRUTH, "value", {"first": "2024-11-16", "last": "2025-05-24"}),
    "Influenza admissions, 2025-26": (TRUTH, "value", {"first": "2025-11-15", "last": "2026-05-23"}),
    "COVID-19 cases, Germany, daily": (
        DATA / "germany/Nowcast_R_aktuell.csv",
        "PS_COVID_Faelle",
        {"first": "2020-06-01", "last": "2023-04-01", "every": 21},
    ),
    "COVID-19 deaths, 6 US states, daily": (
        DATA / "nyt/us-states_6states.csv",
        "deaths",
        {"by": "state", "first": "2020-06-01", "last": "2022-01-15", "every": 21},
    ),
}


def show(name, found):
    print(
        f"{name:40}{found.forecasts:10}{found.relative_log_wis:8.3f}{found.relative_wis:8.3f}"
        f"{found.coverage_50:8.3f}{found.coverage_95:8.3f}"
    )


def main():
    warnings.simplefilter("ignore", UserWarning)
    baseline, ensemble = (HUB / f"FluSight-{name}_quantiles.csv.gz" for name in ("baseline", "ensemble"))
    start = time.perf_counter()
    season = epiloop.backtest(
        HUB / "target-hospital-admissions_vintages.csv.gz", first="2023-10-07", truth=TRUTH
    )
    seconds = time.perf_counter() - start
    ours, hub = (epiloop.score(forecasts, TRUTH, baseline=baseline) for forecasts in (season, ensemble))
    print(f"{'':40}{'forecasts':>10}{'logs':>8}{'counts':>8}{'in 50%':>8}{'in 95%':>8}")
    print("FluSight 2023-24, from the versions of the time, against the hub's baseline")
    show("epiloop", ours)
    show("the hub's ensemble", hub)
    print("Against the built-in baseline; all but the first from revised data")
    show("FluSight 2023-24", season)
    for name, (file, column, options) in OTHERS.items():
        show(name, epiloop.backtest(file, column, **options))
    targets = {
        "the same forecasts as the hub": ours.forecasts == hub.forecasts,
        "relative WIS at most 0.85 on logs": ours.relative_log_wis <= 0.85,
        "relative WIS at most 0.90 on counts": ours.relative_wis <= 0.9,
        "95% coverage from 0.88 to 0.98": 0.88 <= ours.coverage_95 <= 0.98,
        f"under 300 s ({seconds:.1f} s)": seconds < 300,
    }
    aims = {
        "aim: beat the ensemble on logs": ours.log_wis < hub.log_wis,
        "aim: beat the ensemble on counts": ours.wis < hub.wis,
    }
    for name, met in (targets | aims).items():
        print(f"{'met' if met else 'MISSED':8}{name}")
    return not all(targets.values())


if __name__ == "__main__":
    sys.exit(main())
