"""Draw a report's panels as PNG. Pyplot and the user's style are left alone."""

import io
import math
import textwrap
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..loop.mistakes import explained
from ..simulation.design import Panel

_STYLE = {
    "font.size": 9,
    "axes.grid": True,
    "grid.color": "#e4e7eb",
    "axes.axisbelow": True,
    "axes.edgecolor": "#7b8794",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 6),
    "axes.xmargin": 0.01,
    "lines.linewidth": 1.3,
    "legend.fontsize": 8,
    "legend.framealpha": 0.9,
    "legend.edgecolor": "#e4e7eb",
    "agg.path.chunksize": 10000,
}
# A style is set for the whole process. Two threads would each restore the other's, and leave it.
_drawing = threading.RLock()
_DPI = 144
_MARGINS = np.array([0.68, 0.44, 0.12, 0.1])  # inches left of, below, right of and above the axes
_SHEET_DPI, _SHEET_WIDTH, _CELL_HEIGHT, _KEYS_IN_ROW = 125, 11, 2.15, 5
_CELL_MARGINS = np.array([0.95, 0.45, 0.15, 0.2])
_APRON = 0.4  # inches around a figure, into which long labels may reach
_PAD = 6  # pixels beyond the last ink
_GAP = 20  # pixels, more than between two labels: with less blank sheet, one may lie beyond it
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Sheet:
    """A figure of several plots, two abreast. On every sheet they lie at the same places."""

    name: str
    title: str
    cells: Sequence[Callable[[Any], object]]  # each draws on its own axes
    caption: str = ""
    legend: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # a style for each label
    tall: bool = False  # as a plane needs
    wide: ClassVar[bool] = True


def render(panel: Panel | Sheet) -> bytes:
    """As PNG."""
    return _png(*_drawn(panel))


def render_all(panels: Iterable[Panel | Sheet]) -> list[bytes]:
    """Each is compressed on another thread while the next is drawn."""
    with ThreadPoolExecutor(1) as pool:
        return [done.result() for done in [pool.submit(_png, *_drawn(panel)) for panel in panels]]


def _png(pixels: Any, dpi: float) -> bytes:
    from PIL import Image

    data = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(data, "png", compress_level=3, dpi=(dpi, dpi))
    return data.getvalue()


def _drawn(panel: Panel | Sheet) -> tuple[Any, float]:
    """Its pixels, and how many there are to an inch."""
    with _drawing:  # which also keeps two threads from importing Matplotlib at once
        try:
            return _draw(panel, literal=False)
        except (ValueError, TypeError, RuntimeError, RecursionError):  # a label, taken for maths
            return _draw(panel, literal=True)


def _draw(panel: Panel | Sheet, literal: bool) -> tuple[Any, float]:
    from matplotlib import style
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    size = np.array((11, 5.6) if panel.wide else (5.4, 3.3))
    with style.context(["default", _STYLE, {"text.parse_math": not literal}]):
        figure = Figure(figsize=tuple(size), dpi=_DPI, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        with explained(f"The figure {panel.name}"):
            if isinstance(panel, Sheet):
                lay_out(figure, panel)
            else:
                panel.draw(figure.add_subplot(projection=panel.projection))
        for text in figure.findobj(Text) if literal else ():
            text.set_text("".join(c if c.isprintable() else " " for c in text.get_text()))
        pixels = _with_fixed_margins(figure, size) if _is_plain(figure, panel) else None
        if pixels is None:
            pixels = _pixels(canvas)
    return pixels, figure.dpi


def lay_out(figure: Any, sheet: Sheet) -> None:
    """At fixed places, so that time axes line up, and no label has to be measured."""
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    columns = 2
    cell = np.array([_SHEET_WIDTH / columns, _CELL_HEIGHT * (1.4 if sheet.tall else 1)])
    rows, legend = (
        math.ceil(len(sheet.cells) / columns),
        math.ceil(len(sheet.legend) / _KEYS_IN_ROW),
    )
    size = cell * (columns, rows) + (0, 0.1 + 0.22 * legend)
    figure.set_layout_engine("none")
    figure.set(size_inches=size, dpi=_SHEET_DPI)
    for k, draw in enumerate(sheet.cells):
        corner = cell * (k % columns, rows - 1 - k // columns) + _CELL_MARGINS[:2]
        inner = cell - _CELL_MARGINS[:2] - _CELL_MARGINS[2:]
        axes = figure.add_axes([*corner / size, *inner / size])
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
        axes.ticklabel_format(axis="y", scilimits=(-4, 6))
        draw(axes)
        axes.xaxis.set_label_coords(0.5, -0.24 / inner[1])
        axes.set_ylabel(textwrap.fill(axes.get_ylabel(), round(14 * inner[1])))
        axes.yaxis.set_label_coords(-0.62 / inner[0], 0.5)
    if sheet.legend:
        keys = [Line2D([], [], label=label, **style) for label, style in sheet.legend.items()]
        figure.legend(
            handles=keys, loc="upper center", ncols=_KEYS_IN_ROW, frameon=False, fontsize=9
        )


def _pixels(canvas: Any) -> Any:
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _is_plain(figure: Any, panel: Panel | Sheet) -> bool:
    """Whether it is one pair of axes, with no title and nothing placed outside them."""
    alone = len(figure.get_children()) == 2 and len(figure.axes) == 1  # beside its background
    if isinstance(panel, Sheet) or not alone:
        return False
    (axes,), legend = figure.axes, figure.axes[0].get_legend()
    return (
        axes.name == "rectilinear"
        and not (axes.child_axes or axes.texts or axes.tables)
        and not any(map(axes.get_title, ("left", "center", "right")))
        and (legend is None or legend.get_bbox_to_anchor() is axes.bbox)
    )


def _with_fixed_margins(figure: Any, size: Any) -> Any:
    """Its pixels; or None, with the figure as it was, if its labels need more room.

    Matplotlib's layout measures every label several times, which takes longer than the drawing. So
    draw once on a larger sheet, and cut off what stayed blank.
    """
    (axes,), layout, sheet = figure.axes, figure.get_layout_engine(), size + 2 * _APRON
    corner, inner = _APRON + _MARGINS[:2], size - _MARGINS[:2] - _MARGINS[2:]
    figure.set_layout_engine("none")
    figure.set_size_inches(sheet)
    axes.set_position([*corner / sheet, *inner / sheet])
    for axis in (axes.xaxis, axes.yaxis):
        _plain_decades(axis)
    pixels = _pixels(figure.canvas)
    ink, apron = pixels.view(np.uint32)[..., 0] != 0xFFFFFFFF, round(_APRON * _DPI)
    cuts = []
    for inked in (ink.any(axis=1), ink.any(axis=0)):
        places = np.append(np.flatnonzero(inked), len(inked) // 2)
        begin, end = places.min() - _PAD, places.max() + _PAD
        if begin < _GAP or end > len(inked) - _GAP:
            figure.set_size_inches(size)
            figure.set_layout_engine(layout)
            axes.set_in_layout(True)
            return None
        cuts.append(slice(min(begin, apron), max(end, len(inked) - apron)))
    return pixels[tuple(cuts)]


def _plain_decades(axis: Any) -> None:
    """Write the powers of ten on a logarithmic axis as text, which is far quicker than as maths."""
    from matplotlib.ticker import LogFormatterSciNotation

    low, high = sorted(axis.get_view_interval())
    usual = type(axis.get_major_formatter()) is LogFormatterSciNotation and axis.isDefault_majloc
    if usual and axis.get_scale() == "log" and axis.get_transform().base == 10 and high > 100 * low:
        axis.set_major_formatter(lambda x, _: "10" + str(round(math.log10(x))).translate(_RAISED))
