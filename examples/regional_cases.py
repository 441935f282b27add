"""Read an untidy agency file, and plot one region: python examples/regional_cases.py"""

import datetime
import math
from pathlib import Path

import epiloop

# Made-up reports with a title, semicolons, day-first dates, a total, quiet Sundays and one correction.
lines = ["Meldungen nach Region", "Datum;Region;Neue Fälle"]
for day in range(70):
    date = datetime.date(2021, 3, 1) + datetime.timedelta(day)
    level = 900 * math.exp(-(((day - 35) / 16) ** 2)) * (0.4 if date.weekday() == 6 else 1)
    north, south = -120 if day == 45 else round(level) + 20, round(level / 3)
    for region, cases in (("Nord", north), ("Süd", south), ("Gesamt", north + south)):
        lines.append(f"{date:%d.%m.%Y};{region};{cases}")
Path("meldungen.csv").write_text("\n".join(lines), encoding="cp1252")

found = epiloop.data("meldungen.csv", where={"Region": "Nord"})
print(found)
epiloop.plot(found).savefig("regional_cases.png")
