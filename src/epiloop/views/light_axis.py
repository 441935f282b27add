"""A quicker stand-in for a plain Matplotlib axis, for a figure that is saved once.

Matplotlib builds five artists for each tick, and updates them all whenever it measures the axes. That is half the cost
of a figure with many panels. Here the axis's first tick draws them all, in the same style and the same places.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from epiloop.model.expressions.tree import Floats

# As a share of the axis, how far beyond its ends rounding may put a tick.
_ROUNDING = 1e-10


def lighten_axes(axes: Axes) -> None:
    """Replace each axis that has only major ticks, on the usual side."""
    # With a fixed aspect, the limits may change with the layout.
    if axes.name != "rectilinear" or not axes.axison or axes.get_aspect() != "auto":
        return
    for along, axis in enumerate((axes.xaxis, axes.yaxis)):
        (tick,) = axis.get_major_ticks(1)
        is_usual = axis.get_label_position() in ("bottom", "left") and tick.tick1line.get_visible()
        has_more = (
            tick.label2.get_visible() or tick.tick2line.get_visible() or len(axis.get_minor_locator()())
        )
        if axis.get_visible() and is_usual and not has_more:
            light = _LightAxis(axis, along)
            # Titles make way for a vertical axis's offset, such as 1e6, only if Matplotlib draws it.
            if not (along and light.offset()):
                axis.set_visible(False)
                axes.add_artist(light)


class _LightAxis(Artist):
    """`along` is 0 for a horizontal axis, and 1 for a vertical one."""

    def __init__(self, axis: Axis, along: int) -> None:
        super().__init__()
        self.set_zorder(axis.get_zorder())
        self.set_clip_on(False)
        self._axis: Any = axis
        self._along = along
        (self._tick,) = axis.get_major_ticks(1)
        self._ticks_by_space: dict[int, tuple[Floats, list[str], str]] = {}
        self._extents: dict[str, Floats] = {}

    def _ticks(self) -> tuple[Floats, list[str], str]:
        """The places in view, their labels and the offset. They depend on the room that the layout leaves."""
        axis = self._axis
        if (space := axis.get_tick_space()) not in self._ticks_by_space:
            places = np.asarray(axis.get_majorticklocs(), dtype=float)
            formatter = axis.get_major_formatter()
            labels = formatter.format_ticks(places)
            scale = axis.get_transform()
            low, high = np.sort(scale.transform(axis.get_view_interval()))
            is_shown = np.abs(scale.transform(places) - (low + high) / 2) <= (0.5 + _ROUNDING) * (high - low)
            shown = [labels[at] for at in np.flatnonzero(is_shown)]
            self._ticks_by_space[space] = places[is_shown], shown, formatter.get_offset()
        return self._ticks_by_space[space]

    def offset(self) -> str:
        return self._ticks()[2]

    def _points(self, places: Floats, across: Any) -> Floats:
        points = np.empty((len(places), 2))
        points[:, self._along] = places
        points[:, 1 - self._along] = across
        return points

    def _label_boxes(self, renderer: Any) -> list[Bbox]:
        places, labels, _ = self._ticks()
        text = self._tick.label1
        if not text.get_visible():
            return []
        points = self._points(places, 0)
        boxes = []
        for point, anchor, label in zip(points, text.get_transform().transform(points), labels, strict=True):
            if label and label not in self._extents:
                text.set_position(point)
                text.set_text(label)
                self._extents[label] = text.get_window_extent(renderer).get_points() - anchor
            if label:
                boxes.append(Bbox(self._extents[label] + anchor))
        return boxes

    def _placed_texts(self, boxes: list[Bbox], renderer: Any) -> list[Text]:
        """The axis's own label and its offset, moved clear of the ticks' labels."""
        axis = self._axis
        across = 1 - self._along
        marks = axis.axes.bbox.min[across] - renderer.points_to_pixels(self._tick.get_tick_padding())
        edge = min([marks, *(box.min[across] for box in boxes)])
        axis.offsetText.set_text(self.offset())
        texts = []
        for text, pad in ((axis.label, axis.labelpad), (axis.offsetText, axis.OFFSETTEXTPAD)):
            if text.get_visible() and text.get_text():
                (text.set_y if across else text.set_x)(edge - renderer.points_to_pixels(pad))
                texts.append(text)
        return texts

    def get_tightbbox(self, renderer: Any = None) -> Bbox | None:
        boxes = self._label_boxes(renderer)
        for text in self._placed_texts(boxes, renderer):
            corners = text.get_window_extent(renderer).get_points().copy()
            if text is self._axis.label:  # no margin could make room for its length
                corners[:, self._along] = corners[:, self._along].mean() + np.array([-0.5, 0.5])
            boxes.append(Bbox(corners))
        return Bbox.union(boxes) if boxes else None

    def draw(self, renderer: Any) -> None:
        places, labels, offset = self._ticks()
        tick = self._tick
        # One line for the whole grid, with a gap after each stroke.
        strokes = self._points(np.repeat(places, 3), np.tile([0, 1, np.nan], len(places)))
        tick.gridline.set_data(*strokes.T)
        tick.gridline.draw(renderer)
        points = self._points(places, 0)
        tick.tick1line.set_data(*points.T)
        tick.tick1line.draw(renderer)
        for point, label in zip(points, labels, strict=True):
            tick.label1.set_position(point)
            tick.label1.set_text(label)
            tick.label1.draw(renderer)
        if self._axis.get_label_text() or offset:
            for text in self._placed_texts(self._label_boxes(renderer), renderer):
                text.draw(renderer)
