"""Figures of how clients differ: in what a model does for them, and in their labels."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fedepo.arrays import Floats
from fedepo.engine.records import ClientResult
from fedepo.report import canvas
from fedepo.report.canvas import COLOURS, GREY
from fedepo.report.measures import Measure
from fedepo.splits import SPLITS, TEST, TRAIN, VALIDATION

#: Up to this many clients, each is drawn by itself.
FEW = 25
_MARKS = {TRAIN: ("o", COLOURS[0]), VALIDATION: ("s", COLOURS[2]), TEST: ("D", COLOURS[1])}


def scores(clients: Sequence[ClientResult], measure: Measure, split: str) -> Floats:
    """In the unit of the measure's heading. NaN where a client has none."""
    values = np.array([measure.of(client, split) for client in clients], dtype=float)
    return 100 * values if measure.in_percent else np.clip(values, -1e30, 1e30)


def one_model(clients: Sequence[ClientResult], measures: Sequence[Measure], unit: str) -> Figure:
    """A panel per measure, with each client's figure in each split: by name, or else sorted."""
    few = len(clients) <= FEW
    rows = -(-len(measures) // 3)
    height = canvas.height_for(len(clients)) if few else 3
    figure, axes = canvas.panels(-(-len(measures) // rows), rows * height, rows, sharey=few)
    handles = {}
    for each, measure in zip(axes, measures, strict=False):
        each.set_title(canvas.label(measure.title) + measure.unit)
        by_split = {split: scores(clients, measure, split) for split in measure.splits(clients)}
        if few:
            ends = (pick.reduce(list(by_split.values())) for pick in (np.fmin, np.fmax))
            each.hlines(range(len(clients)), next(ends), next(ends), GREY)
            canvas.by_name(each, [client.name for client in clients])
        else:
            each.set_xlabel(f"Share of {unit}s, worst first, %")
        for split, values in by_split.items():
            marker, colour = _MARKS[split]
            if few:
                (handles[split],) = each.plot(
                    values, range(len(values)), marker, color=colour, ms=5
                )
            else:
                known = np.sort(values[~np.isnan(values)])[:: 1 if measure.higher_is_better else -1]
                (handles[split],) = each.plot(np.linspace(0, 100, len(known)), known, color=colour)
    for each in axes[len(measures) :]:
        each.remove()
    canvas.legend(figure, list(handles.values()), [SPLITS[split] for split in handles])
    return figure


def many_models(
    runs: Mapping[str, Sequence[Sequence[ClientResult]]], shown: Mapping[Measure, Sequence[str]]
) -> Figure:
    """A row per algorithm, in a panel per measure and split. Sorted, then averaged over seeds."""
    splits = [split for split in SPLITS if any(split in own for own in shown.values())]
    height = len(shown) * canvas.height_for(len(runs))
    figure, axes = canvas.panels(len(splits), height, len(shown), sharey=True)
    for each, (measure, split) in zip(axes, product(shown, splits), strict=True):
        name = canvas.label(measure.name) + measure.unit
        each.set_title(f"{SPLITS[split].capitalize()} {name}")
        worst = 0 if measure.higher_is_better else -1
        if split not in shown[measure]:
            each.text(0.5, 0.5, "not defined in every run", ha="center", transform=each.transAxes)
        for row, seeds in enumerate(runs.values() if split in shown[measure] else ()):
            values = [scores(clients, measure, split) for clients in seeds]
            shares = np.linspace(0, 1, min(np.isfinite(seed).sum() for seed in values))
            ordered = np.mean([np.nanquantile(seed, shares) for seed in values], axis=0)
            each.plot(ordered[[0, -1]], [row, row], color=GREY, linewidth=1.2)
            if len(ordered) <= FEW:
                each.plot(ordered, [row] * len(ordered), "o", color=COLOURS[0], ms=4.5, alpha=0.7)
            else:
                low, median, high = np.quantile(ordered, [0.1, 0.5, 0.9])
                each.barh(row, high - low, 0.4, low, color=COLOURS[0], zorder=3)
                each.plot([median], [row], "|", color="white", ms=8, zorder=4)
            each.plot([ordered[worst]], [row], "o", color=COLOURS[3], ms=5.5, zorder=5)
        each.use_sticky_edges = False
        each.grid(False, axis="y")
        canvas.by_name(each, list(runs))
    return figure


def label_mix(names: Sequence[str], classes: Sequence[str], label_counts: Any) -> Figure:
    """Each client's share of training rows by class, and its number of rows."""
    counts, classes = np.array(label_counts, dtype=float), list(classes)
    if len(classes) > len(COLOURS):
        common, rare = np.split(np.argsort(-counts.sum(0), kind="stable"), [len(COLOURS) - 1])
        counts = np.column_stack([counts[:, common], counts[:, rare].sum(1)])
        classes = [*(classes[index] for index in common), f"{len(rare):,} other classes"]
    sizes = counts.sum(1)
    shares = 100 * counts / sizes[:, None]
    handles: list[Any] = []
    if len(names) <= FEW:
        height = max(canvas.height_for(len(names)), 0.3 + 0.22 * len(classes))
        figure, (mix, rows) = canvas.panels(2, height, sharey=True, width_ratios=[4, 1])
        starts = shares.cumsum(1) - shares
        for share, start, colour in zip(shares.T, starts.T, COLOURS, strict=False):
            handles.append(mix.barh(range(len(names)), share, 0.72, start, color=colour))
        bars = rows.barh(range(len(names)), sizes, 0.72, color=GREY)
        rows.bar_label(bars, fmt="{:,.0f}", padding=3)
        rows.set_xlim(0, 1.6 * sizes.max())
        rows.set_title("Training rows")
        mix.set_xlim(0, 100)
        for each in (mix, rows):
            canvas.by_name(each, names)
            each.grid(False, axis="y")
        rows.set_axis_off()
    else:
        figure, (mix, rows) = canvas.panels(1, 4, 2, sharex=True, height_ratios=[3, 1])
        order = np.lexsort((-shares.max(1), shares.argmax(1)))
        tops = shares[order].cumsum(1)
        # Painting the taller stacks first leaves no seams between the classes.
        for top, colour in reversed(list(zip(tops.T, COLOURS, strict=False))):
            handles.insert(0, _steps(mix, top, colour))
        _steps(rows, sizes[order], GREY)
        rows.set(xlabel="Clients, grouped by their commonest class", ylabel="Rows", ylim=(0, None))
        mix.set(xlim=(0, len(names)), ylim=(0, 100))
    mix.set_title("Share of each class, %")
    canvas.legend(figure, handles, classes)
    return figure


def _steps(axes: Any, heights: Floats, colour: str) -> Any:
    edges = np.arange(len(heights) + 1)
    return axes.fill_between(edges, np.append(heights, 0), step="post", color=colour, linewidth=0)
