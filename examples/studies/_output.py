"""Where the studies put their figures: the folder that is given as an argument, or build/examples."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import epiloop


def save(result, name):
    """Save a figure, or print and draw one of epiloop's results."""
    if hasattr(result, "table"):
        print(result.table.round(4).to_string(index=False))
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/examples")
    folder.mkdir(parents=True, exist_ok=True)
    (result if isinstance(result, Figure) else epiloop.plot(result)).savefig(folder / f"{name}.png")
    print(f"Wrote {folder / name}.png\n")


def panels(rows, columns):
    figure = Figure(figsize=(4.5 * columns, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()
