"""A figure that is saved once looks as it would if Matplotlib drew its axes."""

import re

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread

from epiloop.views.export import save_figure, svg
from epiloop.views.light_axis import lighten_axes
from epiloop.views.style import count_axis, date_axis, panels, styled


def figure_of_many_axes():
    with styled():
        figure, (dated, shared, logarithmic, large) = panels(2, 2)
        days = np.datetime64("2020-11-20") + np.arange(90)
        shared.sharey(dated)
        for axes in (dated, shared):
            axes.plot(days, np.arange(90) * 1000)
            date_axis(axes)
            count_axis(axes)
        dated.set(title="with dates", ylabel="people")
        shared.tick_params(labelleft=False)
        logarithmic.plot([0, 1, 300], [1, 20, 500])
        logarithmic.set(xscale="symlog", yscale="log", xlabel="burden", xlim=(300, 0))
        large.plot([0, 3e7], [0, 5e8])
        large.set(title="with offsets", xlabel="doses")
    return figure


def placed_texts(drawing):
    found = re.findall(r"<!-- (.*?) -->\s*<g [^>]*?translate\((\S+) (\S+)\)", drawing)
    return sorted((text, round(float(x)), float(x), float(y)) for text, x, y in found)


def test_every_text_keeps_its_place():
    usual, quick = (placed_texts(svg(figure_of_many_axes(), is_last_use)) for is_last_use in (False, True))
    assert {"people", "burden", "1e7", "1e8", "80,000"} <= {each[0] for each in usual}
    assert [each[0] for each in quick] == [each[0] for each in usual]
    assert np.array([each[2:] for each in quick]) == pytest.approx(
        np.array([each[2:] for each in usual]), abs=0.05
    )


def test_grids_and_ticks_keep_their_pixels():
    def pixels(is_light):
        figure = figure_of_many_axes()
        figure.set_layout_engine(None)
        canvas = FigureCanvasAgg(figure)
        with styled():
            for axes in figure.axes * is_light:
                lighten_axes(axes)
            canvas.draw()
        assert sum(not axes.xaxis.get_visible() for axes in figure.axes) == 3 * is_light
        return np.asarray(canvas.buffer_rgba(), dtype=int)

    assert np.abs(pixels(True) - pixels(False)).max() <= 2


def test_a_saved_picture_is_the_one_that_matplotlib_saves(tmp_path):
    usual, quick = (figure_of_many_axes() for _ in range(2))
    with styled():
        for figure in (usual, quick):
            figure.axes[3].set_aspect("equal", adjustable="datalim")
        usual.savefig(tmp_path / "usual.png")
    save_figure(quick, tmp_path / "quick.png")
    assert np.abs(imread(tmp_path / "quick.png") - imread(tmp_path / "usual.png")).max() <= 2 / 255
