"""The panels of a closed loop: its roots, Nyquist and Bode plots, stability chart and limit cycle."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from epiloop.analysis.closed_loop.limit_cycle import LimitCycle
from epiloop.analysis.closed_loop.linear_loop import MOST_LOCI, LinearLoop
from epiloop.analysis.closed_loop.result import ClosedLoop
from epiloop.errors import ComputationError
from epiloop.model.time_units import days_in_words
from epiloop.views.style import COLOURS, INK, count_axis, log_axis

_STABLE = "#cfe5f2"
_UNSTABLE = "#fbe3d0"
_FREQUENCY = "frequency, radians a day"
# The Nyquist plot shows the plane this far from the origin.
_REACH = 3.0
# The chart's eigenvalue problems may together have this sum of cubed orders.
_CHART_WORK = 1e9


def _loop_panels(loop: LinearLoop | None) -> int:
    """A loop with too many loci has no Nyquist or Bode plot."""
    return 0 if loop is None else 5 if len(loop.open_loop.D) <= MOST_LOCI else 2


def _has_sliding_roots(found: ClosedLoop) -> bool:
    """A sliding mode has no margins, so its roots stand alone."""
    return found.sliding and bool(found.eigenvalues)


def count_panels(found: ClosedLoop | None) -> int:
    if found is None:
        return 0
    return (_loop_panels(found._loop) or _has_sliding_roots(found)) + 2 * bool(found.limit_cycle)


def draw_closed_loop(panels: list[Axes], found: ClosedLoop) -> None:
    if loop := found._loop:
        count = _loop_panels(loop)
        _roots(panels[0], found)
        _chart(panels[count // 2], loop, found)
        if count > 2:
            _nyquist(panels[1], loop)
            _bode(panels[3], panels[4], loop)
    elif _has_sliding_roots(found):
        _roots(panels[0], found)
    if found.limit_cycle:
        _cycle(panels[-2], panels[-1], found.limit_cycle)


def _roots(axes: Axes, found: ClosedLoop) -> None:
    axes.plot(*np.transpose(found.eigenvalues), "x")
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set(title="Rightmost characteristic roots", xlabel="real part, a day", ylabel="imaginary part")


def _nyquist(axes: Axes, loop: LinearLoop) -> None:
    loci = loop.loci[1]
    turn = np.exp(1j * np.linspace(0, math.tau, 200))
    axes.plot(turn.real, turn.imag, ":", color=COLOURS[7], linewidth=1)
    negative = axes.plot(loci.real, -loci.imag, "--", color=COLOURS[5], linewidth=1)
    positive = axes.plot(loci.real, loci.imag, "-", color=COLOURS[0])
    critical = axes.plot(-1, 0, "+", color=COLOURS[1], markersize=12, markeredgewidth=2)
    axes.legend(
        [positive[0], negative[0], *critical], ["ω > 0", "ω < 0", "−1"], fontsize=9, loc="lower right"
    )
    reach = float(np.clip(1.1 * np.abs(loci).max(), 1.3, _REACH))
    title = "Nyquist plot" + " of the characteristic loci" * (loci.shape[1] > 1)
    axes.set(title=title, xlabel="real part", ylabel="imaginary part", aspect="equal")
    axes.set(xlim=(-1.5 * reach, 1.5 * reach), ylim=(-reach, reach))


def _bode(magnitude: Axes, phase: Axes, loop: LinearLoop) -> None:
    frequencies, loci = loop.loci
    sizes = np.abs(loci)
    # Where the gain has fallen a hundredfold below 1, a delay's phase would only squeeze the rest.
    shown = frequencies <= frequencies[(sizes >= 0.01 * min(sizes.max(), 1)).any(axis=1)].max()
    loci = loci[shown][:, sizes.max(axis=0) > 1e-6 * sizes.max()]
    magnitude.plot(frequencies[shown], 20 * np.log10(np.maximum(np.abs(loci), 1e-6)), "-", color=COLOURS[0])
    magnitude.axhline(0, color=INK, linewidth=0.8)
    degrees = np.degrees(np.unwrap(np.angle(loci), axis=0))
    phase.plot(frequencies[shown], degrees, "-", color=COLOURS[0])
    phase.axhline(-180, color=INK, linewidth=0.8)
    phase.set_ylim(bottom=max(phase.get_ylim()[0], -540), top=max(degrees.max(), -180) + 30)
    for each in loop.phase_crossovers:
        if each.frequency and math.isclose(1 / abs(each.value), loop.gain_margin):
            label = f"gain margin {loop.gain_margin:.3g}"
            magnitude.plot(
                [each.frequency] * 2,
                [0, 20 * math.log10(abs(each.value))],
                "o-",
                color=COLOURS[1],
                label=label,
            )
            magnitude.legend(fontsize=9)
            break
    for each in loop.gain_crossovers:
        if math.isclose(math.degrees(each.phase_margin), loop.phase_margin):
            label = f"phase margin {loop.phase_margin:.3g}°"
            phase.plot(
                [each.frequency] * 2, [-180, loop.phase_margin - 180], "o-", color=COLOURS[1], label=label
            )
            phase.legend(fontsize=9)
            break
    magnitude.set(title="Bode plot: magnitude", xlabel=_FREQUENCY, ylabel="dB")
    phase.set(title="Bode plot: phase", xlabel=_FREQUENCY, ylabel="degrees")
    for axes in (magnitude, phase):
        log_axis(axes)
        axes.set_xlim(left=30 * frequencies[0])


def _chart(axes: Axes, loop: LinearLoop, found: ClosedLoop) -> None:
    """The sign of the rightmost root's real part, at the same equilibrium."""
    stated = max(each.delay for each in loop.feedbacks)
    critical = found.critical_delay if found.critical_delay and math.isfinite(found.critical_delay) else 0.0
    count = int(np.clip(math.sqrt(_CHART_WORK / len(loop.open_loop.A) ** 3), 7, 31))
    delays = np.linspace(0, max(2 * critical, 1.3 * stated) or 28, count)
    gains = np.geomspace(0.1, 10, count)
    growth = np.full((count, count), np.nan)
    for at, delay in enumerate(delays):
        delayed = loop.with_delay(delay)
        try:
            growth[:, at] = [delayed.growth_rate_at(gain) for gain in gains]
        except ComputationError:  # the loop grows with the delay, until it is too large
            break
    axes.contourf(delays, gains, growth.clip(-1e3, 1e3), [-2e3, 0, 2e3], colors=[_STABLE, _UNSTABLE])
    if (growth < 0).any() and (growth > 0).any():
        axes.contour(delays, gains, growth, [0], colors=INK, linewidths=1.2, linestyles="-")
    here = axes.plot(
        stated, 1, "o", color="white", markeredgecolor=INK, markersize=8, clip_on=False, zorder=5
    )
    keys = [Patch(color=_STABLE), Patch(color=_UNSTABLE), *here]
    axes.legend(keys, ["stable", "unstable", "as stated"], fontsize=9, frameon=True, loc="upper right")
    axes.set(
        title="Stability chart",
        xlabel="delay of reports, days",
        ylabel="gain, times that stated",
        yscale="log",
    )
    axes.set_yticks([0.1, 0.3, 1, 3, 10], ["0.1", "0.3", "1", "3", "10"])
    axes.grid(visible=False)


def _cycle(course: Axes, plane: Axes, cycle: LimitCycle) -> None:
    series = cycle.series
    lines = course.plot(series["day"], series["infected"])
    course.set(title=f"Limit cycle: {days_in_words(f'{cycle.period:.4g}')}", xlabel="day", ylabel="infected")
    if efforts := [name for name in series if name.startswith("effort")][:3]:
        side = course.twinx()
        for colour, name in zip(COLOURS[1:], efforts, strict=False):
            lines += side.plot(series["day"], series[name], color=colour, linewidth=1)
        side.set_ylabel("effort or level")
        side.grid(visible=False)
        side.legend(lines, ["infected", *efforts], fontsize=9, frameon=True, loc="upper right")
    if np.ptp(series["susceptible"]):
        plane.plot(series["susceptible"], series["infected"])
        plane.set(title="The cycle in the phase plane", xlabel="susceptible", ylabel="infected")
    else:
        plane.set_visible(False)
    count_axis(course)
    count_axis(plane)
    plane.locator_params(axis="x", nbins=5)
