"""Draws the paper's figures from finished results."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fedepo.studies.paper.optimum import ACCURACY
from fedepo.studies.paper.protocol import Protocol
from fedepo.studies.paper.trajectories import ALGORITHMS, Trajectories

#: Okabe and Ito's colours, which stay apart for colour-blind readers, and a marker for print.
_LOOKS = {
    "subgradient": ("#E69F00", "v"),
    "smooth-max": ("#CC79A7", "D"),
    "epo-search": ("#009E73", "s"),
    "epo-al": ("#0072B2", "o"),
    "epo-al-plus": ("#000000", "*"),
}
_SYMBOLS = {"step_size": "μ", "penalty": "η", "temperature": "τ"}


def trajectories(traced: Trajectories) -> Figure:
    """Figure 1, with one panel per algorithm and one for the gaps."""
    figure = Figure(figsize=(11, 7.6), layout="constrained")
    *panels, gaps = figure.subplots(2, 3).flat
    for axes, algorithm in zip(panels, ALGORITHMS, strict=True):
        name, colour = algorithm.name, _LOOKS[algorithm.name][0]
        path = traced.paths[traced.paths.algorithm == name]
        given = algorithm.to_table()
        tuned = [f"{symbol} = {given[key]:g}" for key, symbol in _SYMBOLS.items() if key in given]
        fair = traced.preference[0] / traced.preference[1]
        axes.plot(*traced.front, color="#D55E00", lw=3, alpha=0.45, label="Pareto front")
        axes.axline((0, 0), slope=fair, color="#56B4E9", ls="--", label="fair: r₁J₁ = r₂J₂")
        axes.plot(path.loss_1, path.loss_2, ".-", color=colour, lw=0.8, ms=3)
        axes.plot(path.loss_1.iloc[0], path.loss_2.iloc[0], "o", color="grey", label="start")
        cross = {"mfc": "white", "mec": "black", "ms": 9, "label": "exact Pareto point"}
        axes.plot(*traced.optimum.losses, "X", **cross)
        axes.set(
            title=", ".join([name, *tuned]),
            xlabel="J₁",
            ylabel="J₂",
            xlim=(0, 1.02),
            ylim=(0, 1.02),
        )
        gaps.loglog(path.step[1:], path.gap[1:].clip(ACCURACY), color=colour, lw=1, label=name)
    gaps.set(title=f"relative gap (floor {ACCURACY:.0e})", xlabel="step")
    gaps.legend(frameon=False, fontsize="small", loc="lower left")
    _legend(figure, panels[0].get_legend_handles_labels()[0])
    return figure


def scaling(summary: pd.DataFrame, protocol: Protocol) -> Figure:
    """Figure 2: iterations and time to the target, for each family."""
    figure = Figure(figsize=(10, 7.6), layout="constrained")
    panels = figure.subplots(2, 2, sharey="row")
    measures = [("iterations", "iterations", 1, 1.0), ("seconds", "milliseconds", 1000, 0.01)]
    for row, (name, label, unit, linear_below) in zip(panels, measures, strict=True):
        for axes, (family, part) in zip(row, summary.groupby("family"), strict=True):
            for algorithm, line in part.groupby("algorithm", sort=False):
                values = (unit * line[[name, f"{name}_low", f"{name}_high"]]).clip(lower=0)
                _band(axes, line.clients, values, algorithm, *_LOOKS[algorithm])
                missed = line.missed > 0
                for clients, mean, count in zip(
                    line.clients[missed], values[name][missed], line.missed[missed], strict=True
                ):
                    _mark_missed(axes, clients, mean, count, _LOOKS[algorithm][0])
            axes.set_yscale("symlog", linthresh=linear_below, linscale=0.3)  # a start can be a hit
            _against_clients(axes, protocol, family)
        row[0].set(ylabel=f"{label} to the target", ylim=(0, 1.5 * row[0].get_ylim()[1]))
    handles = panels[0, 0].get_legend_handles_labels()[0]
    if summary.missed.any():
        label = f"trials that missed,\ncounted as {protocol.steps:,} steps"
        handles.append(Line2D([], [], ls="", marker="o", ms=12, mfc="none", c="grey", label=label))
    _legend(figure, handles)
    figure.suptitle(
        f"Reaching J* ± {protocol.tolerance:g}: trimmed mean of {protocol.trials} trials, "
        "with its 99 % interval"
    )
    return figure


def gaps(summary: pd.DataFrame, protocol: Protocol) -> Figure:
    """The final gap to the true optimum, and how many objectives are at the maximum there."""
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    *panels, active = figure.subplots(1, 3)
    panels[1].sharey(panels[0])
    looks = [("#D55E00", "o"), ("#56B4E9", "s")]
    for axes, look, (family, part) in zip(panels, looks, summary.groupby("family"), strict=True):
        for algorithm, line in part.groupby("algorithm", sort=False):
            values = line[["final_gap", "final_gap_low", "final_gap_high"]].clip(lower=ACCURACY)
            _band(axes, line.clients, values, algorithm, *_LOOKS[algorithm])
        axes.set(yscale="log", ylabel=f"final relative gap (floor {ACCURACY:.0e})")
        _against_clients(axes, protocol, family)
        line = part.drop_duplicates("clients")
        _band(active, line.clients, line[["active", "active_low", "active_high"]], family, *look)
    active.plot(protocol.clients, protocol.clients, "k:", label="all K: an exact Pareto point")
    active.set(yscale="log", ylabel="objectives at the maximum")
    _against_clients(active, protocol, f"at the true optimum ({protocol.trials} trials)")
    active.set_yticks([1, *protocol.clients], map(str, [1, *protocol.clients]))
    active.legend(frameon=False, fontsize="small", loc="upper left")
    _legend(figure, panels[0].get_legend_handles_labels()[0])
    figure.suptitle(
        f"Gap to the true optimum after {protocol.steps:,} steps, best setting of each grid: "
        f"median and range of {protocol.gap_trials} trials"
    )
    return figure


def _band(
    axes: Axes, clients: pd.Series, values: pd.DataFrame, label: str, colour: str, marker: str
) -> None:
    middle, low, high = np.asarray(values).T
    axes.plot(clients, middle, color=colour, marker=marker, ms=5, label=label)
    axes.fill_between(clients, low, high, color=colour, alpha=0.13, lw=0)


def _mark_missed(axes: Axes, clients: int, mean: float, count: int, colour: str) -> None:
    axes.plot(clients, mean, "o", ms=12, mfc="none", color=colour)
    axes.annotate(str(count), (clients, mean), (7, 5), textcoords="offset points", color=colour)


def _against_clients(axes: Axes, protocol: Protocol, title: str) -> None:
    axes.set(title=title, xscale="log", xlabel="objectives K")
    axes.set_xticks(protocol.clients, map(str, protocol.clients))
    axes.minorticks_off()
    axes.grid(alpha=0.25)


def _legend(figure: Figure, handles: list[Any]) -> None:
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
