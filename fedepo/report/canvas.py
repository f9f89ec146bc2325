"""The look that all figures share, and their way into files."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from fedepo.report.escaping import one_line
from fedepo.report.fonts import add_fallbacks

COLOURS = (
    "#1f5fbf", "#e07b00", "#1a9668", "#cc3d4f", "#8659c9",
    "#8a6240", "#d96bb0", "#3aa9c9", "#9a9a1a", "#56616e",
)  # fmt: skip
GREY = "#b9c0c9"
WIDTH = 9.6

_LONGEST_LABEL = 26
_STYLE: dict[str, Any] = {
    "font.size": 9.5,
    "text.parse_math": False,  # a name with dollar signs is still a name
    "text.color": "#1d2530",
    "axes.edgecolor": GREY,
    "axes.labelcolor": "#4a5563",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#eceff3",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": "#4a5563",
    "ytick.labelcolor": "#4a5563",
    "figure.constrained_layout.wspace": 0.05,
    "legend.frameon": False,
    "savefig.dpi": 160,
    "svg.fonttype": "none",  # the browser has fonts for scripts that Matplotlib's lacks
    "svg.hashsalt": "fedepo",
    "pdf.fonttype": 42,
}
_NO_DATE: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and render inside this. The caller's own Matplotlib settings play no part."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `add_fallbacks` says so once
        yield


def panels(
    columns: int, height: float, rows: int = 1, **options: Any
) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def render(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    contents = {}
    for form in formats:
        if form != "svg" and add_fallbacks(figure):
            figure.set_layout_engine("constrained")  # the new glyphs have other widths
        file = io.BytesIO()
        figure.savefig(file, format=form, metadata=_NO_DATE.get(form))
        figure.set_layout_engine("none")  # laying out is half the cost, and once is enough
        contents[form] = file.getvalue()
    return contents


def label(name: str) -> str:
    """A name that fits beside a figure. Names often differ only in their ends."""
    text, half = one_line(name), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    figure.legend(handles, [label(name) for name in names], loc="outside right upper", **options)


def by_round(axes: Axes) -> None:
    axes.set_xlabel("Round")
    axes.margins(x=0.01)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def logarithmic(axes: Axes) -> None:
    """A log scale with plain labels, as the default ones need the math parser."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    decades = np.log10(high / low)
    within = LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,))
    axes.yaxis.set_major_locator(MaxNLocator(6) if decades < 1 else within)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())


def by_name(axes: Axes, names: Sequence[str]) -> None:
    """One row for each name, from the top down."""
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.spines["left"].set_visible(False)


def height_for(rows: int) -> float:
    return max(1.7, 0.95 + 0.26 * rows)
