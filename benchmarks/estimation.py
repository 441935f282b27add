"""The time of a small fit and of a long track, once compiled. Run: python benchmarks/estimation.py"""

import warnings

from measuring import SHARED, hardware, report, seconds

import epiloop


def school():
    file = SHARED / "data/classic/influenza_england_1978_school.csv"
    epiloop.fit("sir", file, observe={"I": "in_bed"}, parameters={"population": 763, "I": 3})


def italy(model, observe):
    file = SHARED / "data/italy/dpc-covid19-ita-andamento-nazionale.csv"
    found = epiloop.track(model, file, observe=observe, parameters={"population": 59.6e6}, until="2023-02-24")
    if not found.follows:
        print(f"{model} does not follow the reports: MISSED")


if __name__ == "__main__":
    warnings.simplefilter("ignore", epiloop.EpiloopWarning)
    print(hardware())
    school()
    report(
        "boarding-school fit, file to intervals",
        [1000 * seconds(school) for _ in range(15)],
        " ms",
        at_most=50,
    )
    for model, observe in {
        "seirp": {"I": "totale_positivi", "R": "dimessi_guariti", "P": "deceduti"},
        "seihrd": {"cases": "nuovi_positivi", "H": "totale_ospedalizzati", "deaths": "deceduti"},
    }.items():
        times = [seconds(lambda: italy(model, observe)) for _ in range(3)]  # noqa: B023
        report(f"three years of Italy, {model}, three series", times, " s", at_most=5)
