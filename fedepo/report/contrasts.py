"""Figures that set the model that `generalize` chose against the pooled one."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedepo.arrays import Floats
from fedepo.report import canvas
from fedepo.report.canvas import COLOURS, GREY
from fedepo.report.distributions import FEW

_POOLED, _BETTER, _WORSE, _UNCLEAR = COLOURS[1], COLOURS[2], COLOURS[3], COLOURS[9]


class Point(NamedTuple):
    """A candidate, in percent of the pooled model's losses."""

    name: str
    pays: float
    gains: float
    chosen: bool
    #: Whether it lies on the way from pooled to min-max.
    joined: bool


def by_client(
    clients: Sequence[Mapping[str, Any]], chosen: str | None, loss: str, unit: str
) -> Figure:
    """Both losses of each client, and their difference. Without a `chosen` model, the pooled."""

    def column(key: str) -> Floats:
        return np.clip(np.array([client[key] for client in clients], dtype=float), -1e30, 1e30)

    few, count = len(clients) <= FEW, 2 if chosen else 1
    if few:
        height = max(2.1, 1.0 + 0.3 * len(clients))
        figure, axes = canvas.panels(count, height, sharey=True, width_ratios=[3, 2][:count])
        places = np.arange(len(clients), dtype=float)
    else:
        figure, axes = canvas.panels(1, 1 + 2.2 * count, count, sharex=True)
        places = np.arange(1.0, len(clients) + 1)
    handles, size = {}, 5 if few else max(1.6, 4 - len(clients) / 150)

    def draw(panel: Axes, at: Floats, values: Floats, margins: Floats, mark: str, hue: str) -> Any:
        lines = panel.hlines if few else panel.vlines
        width, alpha = (1.4, 0.6) if few else (min(1.4, 250 / len(clients)), 0.3)
        lines(at, values - margins, values + margins, hue, linewidth=width, alpha=alpha)
        return panel.plot(*((values, at) if few else (at, values)), mark, color=hue, ms=size)[0]

    models = [("pooled", "pooled model", "D", _POOLED, 0.17)]
    if chosen:
        models.append(("fair", chosen, "o", COLOURS[0], -0.17))
    for key, name, mark, hue, shift in models:
        at = places + shift * bool(chosen)
        handles[name] = draw(axes[0], at, column(key), column(f"{key}_ci95"), mark, hue)
    axes[0].set_title(loss)
    _frame(axes[0], few, *(np.hstack([column(m[0] + x) for m in models]) for x in ("", "_ci95")))
    if chosen:
        change, margins = column("fair") - column("pooled"), column("difference_ci95")
        clear = np.abs(change) > margins
        for name, own, hue in (
            ("clearly better", clear & (change < 0), _BETTER),
            ("within the noise", ~clear & ~np.isnan(margins), _UNCLEAR),
            ("clearly worse", clear & (change > 0), _WORSE),
            ("noise unknown", np.isnan(margins), GREY),
        ):
            if own.any():
                handles[name] = draw(axes[1], places[own], change[own], margins[own], "s", hue)
        (axes[1].axvline if few else axes[1].axhline)(0, color="#1d2530", linewidth=0.8, zorder=1)
        axes[1].set_title("Change from the pooled model")
        _frame(axes[1], few, np.append(change, 0), np.append(margins, np.nan))
    for each in axes if few else ():
        canvas.by_name(each, [client["name"] for client in clients])
        each.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        each.grid(False, axis="y")
    if not few:
        axes[-1].set(xlabel=f"{unit.title()}s, worst first", xlim=(0, len(clients) + 1))
    canvas.legend(figure, list(handles.values()), list(handles), markerscale=5 / size)
    return figure


def trade_off(points: Sequence[Point], worst: str) -> Figure:
    """The first point is the pooled model."""
    figure, (axes,) = canvas.panels(1, 3.6)
    for line in (axes.axhline, axes.axvline):
        line(0, color=GREY, linewidth=0.8)
    path = [point for point in points if point.joined]
    axes.plot([p.pays for p in path], [p.gains for p in path], color=GREY, linewidth=1.4)
    for point, colour in zip(points, cycle((_POOLED, COLOURS[0], *COLOURS[2:]))):
        axes.plot(
            point.pays,
            point.gains,
            "*" if point.chosen else "o",
            color=colour,
            markersize=16 if point.chosen else 8,
            markeredgecolor="#1d2530" if point.chosen else "white",
            zorder=3 + point.chosen,
            label=point.name + " (chosen)" * point.chosen,
        )
    axes.margins(0.08, 0.12)
    axes.set_xlabel("What everybody pays: rise in the loss of all rows, %")
    axes.set_ylabel("Fall in their loss, %")
    axes.set_title(f"What the worst gain: the {worst} loss on the held-out rows")
    figure.legend(loc="outside right upper", labelspacing=0.8)
    return figure


def _frame(axes: Axes, horizontal: bool, values: Floats, margins: Floats) -> None:
    """The interval of a client with two rows is so wide that it would flatten the rest."""
    if np.isnan(values).all() or np.isnan(margins).all():
        return
    most = max(3 * np.nanmedian(margins), (np.nanmax(values) - np.nanmin(values)) / 4)
    reach = np.minimum(np.nan_to_num(margins), most)
    low, high = float(np.nanmin(values - reach)), float(np.nanmax(values + reach))
    if np.nanmin(values) > 0:
        low = max(low, 0.0)
    if (pad := 0.04 * (high - low)) > 0:
        (axes.set_xlim if horizontal else axes.set_ylim)(low - pad, high + pad)
