"""Figures of what changes over the rounds: the worst loss, and the dual weights."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedepo.arrays import Floats
from fedepo.engine.history import History
from fedepo.report import canvas
from fedepo.report.canvas import COLOURS, GREY

_MOST_NAMED_CLIENTS = 8
_DASHES = ("solid", (0, (4, 1.5)), (0, (1, 1.2)))
_PLOTTABLE = 1e30


class Curve(NamedTuple):
    rounds: Floats
    losses: Floats


def mean_curve(histories: Sequence[History]) -> Curve:
    """The mean exact worst loss. A run that has stopped keeps its last value."""
    exact = [(each, each["exact"] == 1) for each in histories]
    curves = [Curve(each["round"][rows], each["worst_weighted_loss"][rows]) for each, rows in exact]
    if not all(len(curve.rounds) for curve in curves):
        return Curve(np.empty(0), np.empty(0))
    rounds = np.unique(np.concatenate([curve.rounds for curve in curves]))
    rounds = rounds[rounds >= max(curve.rounds[0] for curve in curves)]
    held = [c.losses[np.searchsorted(c.rounds, rounds, side="right") - 1] for c in curves]
    return Curve(rounds, np.mean(np.clip(held, -_PLOTTABLE, _PLOTTABLE), axis=0))


def progress(
    curves: Mapping[str, Curve], title: str, bound: float | None, target: float | None
) -> Figure:
    """The worst loss by round and, given a lower bound, the gap. The first curve stands out."""
    several = len(curves) > 1
    figure, axes = canvas.panels(
        1 + (bound is not None), max(3.9 if several else 3, len(curves) / 4.2)
    )
    handles, names = [], list(curves)
    for index, (rounds, losses) in enumerate(curves.values()):
        style: dict[str, Any] = {
            "color": COLOURS[index % len(COLOURS)],
            "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)],
            "linewidth": 1.1 if index else 2.2,
            "zorder": 3 - index / len(curves),
            "marker": "o",
            "markersize": 3 if index else 4.5,
            "markevery": [-1],
        }
        handles += axes[0].plot(rounds, losses, **style)
        if bound is not None:
            axes[1].plot(rounds, np.where(losses > bound, losses - bound, np.nan), **style)
    axes[0].set_title(title)
    if several:
        _leave_out_blow_ups(axes[0], list(curves.values()))
    elif 0 < 30 * (only := curves[names[0]].losses).min() < only.max():
        canvas.logarithmic(axes[0])
    if bound is not None:
        axes[1].set_title("Gap to the certified optimum")
        top = axes[0].get_ylim()[1] - bound
        canvas.logarithmic(axes[1])
        if several and top > (bottom := axes[1].get_ylim()[0]):
            lowest = min(
                np.min(c.losses[c.losses > bound] - bound, initial=top) for c in curves.values()
            )
            axes[1].set_ylim(max(bottom, lowest / 2), 2 * top)
            canvas.logarithmic(axes[1])
    if target is not None:
        line: dict[str, Any] = {"color": "#1d2530", "linewidth": 0.8, "linestyle": ":"}
        handles.append(axes[0].axhline(target, **line))
        names.append("target")
        if bound is not None and target > bound:
            axes[1].axhline(target - bound, **line)
    for each in axes:
        canvas.by_round(each)
    if len(names) > 1:
        canvas.legend(figure, handles, names)
    return figure


def duals(traces: Mapping[str, Mapping[int, Floats]], names: Sequence[str]) -> Figure:
    """A panel per title. The clients heaviest at the end of the first are named in all."""
    first = next(iter(traces.values()))
    heaviest = np.argsort(-first[max(first)], kind="stable")
    named = np.sort(heaviest) if len(names) <= len(COLOURS) else heaviest[:_MOST_NAMED_CLIENTS]
    rest = np.setdiff1d(heaviest, named)
    columns = 2 if len(traces) == 4 else min(3, len(traces))
    rows = -(-len(traces) // columns)
    figure, axes = canvas.panels(columns, 0.8 + 2 * rows, rows)
    for each, (title, trace) in zip(axes, traces.items(), strict=False):
        rounds = list(trace)
        weights = np.clip(np.array(list(trace.values())), -_PLOTTABLE, _PLOTTABLE)
        marker = "o" if len(rounds) == 1 else ""
        handles: list[Any] = [
            each.plot(rounds, weights[:, client], color=colour, linewidth=1.3, marker=marker)[0]
            for client, colour in zip(named, COLOURS, strict=False)
        ]
        if len(rest):
            low, high = weights[:, rest].min(1), weights[:, rest].max(1)
            handles.append(each.fill_between(rounds, low, high, color=GREY, alpha=0.5, linewidth=0))
        each.set_title(canvas.label(title))
        canvas.by_round(each)
    for each in axes[len(traces) :]:
        each.remove()
    others = [f"range of {len(rest):,} others"] if len(rest) else []
    canvas.legend(figure, handles, [*(names[client] for client in named), *others])
    return figure


def _leave_out_blow_ups(axes: Axes, curves: Sequence[Curve]) -> None:
    """Frame the ends of the curves, where they differ. One that blew up would flatten the rest."""
    ends = np.array([curve.losses[-1] for curve in curves])
    low = min(curve.losses.min() for curve in curves)
    start = np.median([curve.losses[0] for curve in curves])
    sane = ends[ends <= max(start + 2 * abs(start), ends.min())]
    if 2 * len(sane) < len(ends) and low > 0:  # there is no rest
        canvas.logarithmic(axes)
        return
    high = max(sane.max(), min(start, low + 4 * (np.median(sane) - low)), low + 0.1 * (start - low))
    if high > low:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
