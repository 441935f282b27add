"""What the studies share. Figures go to the folder that is given as an argument, or to build/examples."""

import sys
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

import epiloop
from epiloop.views import style
from epiloop.views.export import save_figure


def report(result):
    """Print the table of a comparison or a sweep, without the measures that the model lacks."""
    print(result.table.dropna(axis="columns", how="all").round(4).to_string(index=False))


def save(result, name, title):
    """Save a figure, or print and draw one of epiloop's results, whose own title becomes the second line."""
    if hasattr(result, "table"):
        report(result)
    figure = result if isinstance(result, Figure) else epiloop.plot(result)
    figure.suptitle(f"{title}\n{figure.get_suptitle()}".strip(), x=0.01, ha="left", fontweight="normal")
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/examples")
    folder.mkdir(parents=True, exist_ok=True)
    save_figure(figure, folder / f"{name}.png")
    print(f"Wrote {folder / name}.png\n")


def panels(rows, columns):
    """A figure and its axes. From here on, the script draws in epiloop's style."""
    mpl.rcParams.update(style.STYLE)
    return style.panels(rows, columns, width=3 + 3.3 * columns, height=3.4)


def legend_below(figure, panel, title=None):
    """One panel's legend, for a figure whose panels all have the same lines."""
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, title=title)


def limit(panel, value, label):
    panel.axhline(value, color="black", linestyle="--", linewidth=1, label=label)


def by_age(axes, columns, ylabel):
    """A panel for each age group, all on one scale, with a line for each scenario's column."""
    for at, panel in enumerate(axes):
        for label, column in columns.items():
            panel.plot(column["day"], column.isel(age=at), label=label)
        panel.set(title=f"Aged {column['age'][at].item()}", xlabel="day", ylabel=ylabel)
    for panel in axes[1:]:
        panel.sharey(axes[0])
    axes[0].autoscale()
