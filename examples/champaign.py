"""Rates by phase in Champaign County, Illinois, in 2020, by regression on confirmed cases alone.

The data are time_series_covid19_confirmed_US.csv, from the Johns Hopkins University CSSE COVID-19 repository.

Run: python examples/champaign.py FILE_OR_URL [FIGURE]
"""

import sys

import epiloop

# The days on which Illinois changed its rules.
PHASES = ("2020-05-01", "2020-05-29", "2020-06-26", "2020-09-26")
RATES = ("beta", "sigma", "gamma")
# The next-day law sees only those who are later confirmed: all of them pass through A, and none recovers there.
MODEL = {"extends": "sairs", "population": 209_689, "parameters": {"q": 1, "kappa": 0, "delta": 0}}


def main(data: str, figure: str = "champaign.png") -> None:
    fit = epiloop.fit(
        MODEL,
        data,
        where={"Admin2": "Champaign"},
        since=PHASES[0],
        until="2020-11-20",
        # 568 cases came on one day in September. Least squares weighs such a day by its square.
        repair="backlogs",
        method="regression",
        latent=6,
        ill=10,
        free=RATES,
        phases=PHASES,
    )
    print(f"{'from':<12}", *(f"{name:<30}" for name in RATES), "R0")
    for day in PHASES:
        rates = [fit.parameters[f"{name} from {day}"] for name in RATES]
        beta, sigma, gamma = (each.estimate for each in rates)
        print(f"{day:<12}", *(f"{each!s:<30}" for each in rates), f"{beta / sigma + beta / gamma:.2f}")
    print(
        f"The design has rank {fit.rank} of {len(fit.parameters)}, and condition number {fit.condition:.2g}."
    )
    epiloop.plot(fit).savefig(figure)
    print(f"Wrote {figure}")


if __name__ == "__main__":
    if not 1 < len(sys.argv) < 4:
        raise SystemExit(__doc__)
    try:
        main(*sys.argv[1:])
    except epiloop.EpiloopError as error:
        raise SystemExit(str(error)) from None
