"""How `assess` does on real epidemics: its time, and its no-change projections of the number in hospital."""

import json
import warnings

import numpy as np
from measuring import SHARED, in_new_process, report

import epiloop
from epiloop.assessment.hindsight import project_from
from epiloop.assessment.present import prepare
from epiloop.estimation.observations import read_observations

ITALY = SHARED / "data/italy/dpc-covid19-ita-andamento-nazionale.csv"
CZECHIA = SHARED / "data/czechia/hospitalizace.csv"
# File, population, columns, and days between projections. The settings were chosen on other days of both.
EPIDEMICS = {
    "Italy": (ITALY, 59.6e6, {"cases": "nuovi_positivi", "H": "totale_ospedalizzati"}, 19),
    "Czechia": (CZECHIA, 10.7e6, {"admissions": "pacient_prvni_zaznam", "H": "pocet_hosp"}, 11),
}


def main_job():
    words = [
        "-m",
        "epiloop",
        "assess",
        ITALY,
        "--population",
        "59_600_000",
        "--capacity",
        "H=30000",
        "--json",
    ]
    words += ["--since", "2020-08-15", "--until", "2020-10-15"]
    words += ["--observe", "cases=nuovi_positivi", "--observe", "H=totale_ospedalizzati"]
    runs = [in_new_process(*words) for _ in range(3)]
    report("assess on Italy", [run[0] for run in runs], " s", at_most=30)
    report("  memory", [run[1] for run in runs], " MB", at_most=1000)
    path = {point["date"]: point for point in json.loads(runs[0][2])["options"][0]["path"]}
    for date, happened in {"2020-10-22": 10_686, "2020-10-29": 17_615}.items():
        print(
            f"  {date}: {path[date]['low']:,.0f} to {path[date]['high']:,.0f} projected, {happened:,} reported"
        )


def backtest(name, file, population, observe, every):
    epidemic, _ = prepare(epiloop.load("seihrd"), population, None)
    data = read_observations(epidemic.model, file, observe, None, {})
    beds, random = data.series[1], np.random.default_rng(0)
    checks = [
        check
        for day in np.arange(50, min(beds.ends[-1] - 28, 1000), every)
        for check in project_from(epidemic, data, day, beds.subset(beds.ends <= day + 28), random)
    ]
    for ahead in (7, 14, 28):
        found = [check for check in checks if check.days_ahead == ahead]
        held = np.mean([check.held for check in found])
        relative = sum(check.score for check in found) / sum(check.flat_score for check in found)
        print(
            f"{name}, {len(found)} dates, {ahead} days ahead: coverage {held:.2f}, relative score {relative:.2f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", epiloop.EpiloopWarning)
    main_job()
    for name, settings in EPIDEMICS.items():
        backtest(name, *settings)
