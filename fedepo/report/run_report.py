"""The report of one run, from the files in its folder."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from fedepo.engine.history import History
from fedepo.engine.result import ClientResult
from fedepo.report.page import Plot, data_name, data_notes, label_plot, setting_words, write_page
from fedepo.report.table import Cell, Line, Table
from fedepo.report.wording import count, number, percent, rough, share, whole
from fedepo.runs.formats import SCENARIO, SUMMARY, read_versioned, stored_client
from fedepo.runs.loading import read_toml
from fedepo.runs.outputs import read_history, telling_bound

_MOST_ROWS = 15
_CLIENT_COLUMNS = {
    "train_size": ("Rows", whole),
    "preference": ("Preference", number),
    "train_loss": ("Training loss", number),
    "weight": ("Dual weight", share),
    "train_accuracy": ("Training accuracy, %", percent),
    "test_loss": ("Test loss", number),
    "test_accuracy": ("Test accuracy, %", percent),
}
_METRIC_COLUMNS = {
    "worst_loss": ("Worst loss", number),
    "mean_loss": ("Mean loss", number),
    "loss_variance": ("Loss variance", rough),
    "loss_gini": ("Loss Gini", share),
    "worst_accuracy": ("Worst accuracy, %", percent),
    "worst_10_percent_accuracy": ("Worst-10 % accuracy, %", percent),
    "mean_accuracy": ("Mean accuracy, %", percent),
    "accuracy_variance": ("Accuracy variance", rough),
    "accuracy_gini": ("Accuracy Gini", share),
}


def write_run_report(folder: Path, figures: bool = True, formats: Sequence[str] = ()) -> Path:
    """Without `figures`, Matplotlib is not loaded and this takes a moment."""
    summary, scenario = read_versioned(folder / SUMMARY), read_toml(folder / SCENARIO)
    clients = [stored_client(client) for client in summary["clients"]]
    worst_first = sorted(clients, key=lambda client: -client.preference * (client.train_loss or 0))
    name = Path(summary["algorithm"]).name
    everyone = _client_table(worst_first, f"All {count(len(clients), 'client')}")
    cut = len(clients) > _MOST_ROWS
    title = f"The {_MOST_ROWS} worst of {len(clients):,} clients" if cut else "Clients"
    return write_page(
        folder,
        "run.html",
        _plots(summary, clients, read_history(folder)) if figures else [],
        formats,
        title=f"{name} on {data_name(scenario)}",
        setting=[*setting_words(scenario, len(clients)), f"seed {scenario['seed']}"],
        headline=_headline(name, summary, worst_first[0]),
        warning=_disagreement(worst_first),
        remarks=[summary["message"], *data_notes(summary["data"])],
        clients=everyone._replace(title=title, lines=everyone.lines[:_MOST_ROWS]),
        everyone=everyone if cut else None,
        fairness=_fairness_table(summary["fairness"]),
        figures_left_out=not figures,
        scenario=tomli_w.dumps(scenario),
        versions=summary["versions"],
    )


def _headline(name: str, summary: Mapping[str, Any], worst: ClientResult) -> str:
    rounds, loss = count(summary["rounds"], "round"), summary["worst_weighted_loss"]
    if summary["status"] == "diverged":
        return f"{name} diverged after {rounds}."
    interrupted = summary["status"] == "interrupted"
    opening = f"Interrupted after {rounds}" if interrupted else f"After {rounds}"
    if loss is None:
        return f"{opening}, before the model was evaluated."
    weighted = any(client["preference"] != 1 for client in summary["clients"])
    bound = telling_bound(summary["lower_bound"], loss)
    certified = "" if bound is None else f", within {rough(max(0.0, loss - bound))} of the optimum"
    return (
        f"{opening}, the worst {'weighted ' * weighted}training loss is {number(loss)} "
        f"(“{worst.name}”){certified}."
    )


def _disagreement(worst_first: Sequence[ClientResult]) -> str | None:
    trained = worst_first[0]
    if trained.test_accuracy is not None:
        values = [(c.test_accuracy, c.name) for c in worst_first if c.test_accuracy is not None]
        (lowest, name), own = min(values), trained.test_accuracy
        what = f"the lowest accuracy, {percent(lowest)} %, against {percent(own)} %"
        differs = lowest < own
    elif trained.test_loss is not None:
        values = [(c.test_loss, c.name) for c in worst_first if c.test_loss is not None]
        (highest, name), own = max(values), trained.test_loss
        what = f"the highest loss, {number(highest)}, against {number(own)}"
        differs = highest > own
    else:
        return None
    return (
        f"The training and test rankings disagree. On test data “{name}” has {what} for "
        f"“{trained.name}”, the worst off in training."
        if differs
        else None
    )


def _client_table(clients: Sequence[ClientResult], title: str) -> Table:
    records = [(client.name, dataclasses.asdict(client)) for client in clients]
    columns = dict(_CLIENT_COLUMNS)
    for key in ("preference", "train_size"):
        if all(record[key] == 1 for _, record in records):
            del columns[key]
    caption = "Worst first. Training losses include the L2 term, if any; test losses do not."
    return _table(title, "Client", records, columns, caption)


def _fairness_table(fairness: Mapping[str, Mapping[str, Any]]) -> Table:
    splits = [("Training", fairness["train"]), ("Test", fairness["test"])]
    records = [(name, each) for name, each in splits if each["worst_loss"] is not None]
    return _table("Fairness", "Data", records, _METRIC_COLUMNS, "Each client counts once.")


def _table(
    title: str,
    corner: str,
    records: Sequence[tuple[str, Mapping[str, Any]]],
    columns: Mapping[str, Any],
    caption: str,
) -> Table:
    keys = [key for key in columns if any(record[key] is not None for _, record in records)]
    lines = [Line(name, [Cell(columns[k][1](each[k])) for k in keys]) for name, each in records]
    return Table(title, [corner, *(columns[key][0] for key in keys)], lines, caption)


def _plots(
    summary: Mapping[str, Any], clients: Sequence[ClientResult], history: History
) -> list[Plot]:
    from fedepo.report import curves, distributions

    names = [client.name for client in clients]
    bound = telling_bound(summary["lower_bound"], summary["worst_weighted_loss"])
    plots = []
    if len((curve := curves.mean_curve([history])).rounds):
        bound = bound if bound is not None and curve.losses.max() > bound else None
        caption = "The largest preference-weighted loss, in the rounds that evaluated it exactly."
        if bound is not None:
            caption += " The gap is measured from the lower bound that the run proved."
        plots.append(
            Plot(
                "worst-loss", "Progress", caption, lambda: curves.progress({"": curve}, bound, None)
            )
        )
    if any(client.train_loss is not None for client in clients):
        caption = "What the returned model does for each client."
        plots.append(
            Plot(
                "client-spread",
                "Spread over clients",
                caption,
                lambda: distributions.one_model(clients),
            )
        )
    if history.duals:
        caption = "The dual variable or, for a rule that has none, the weights of each round."
        traces = {"Weight of each client": history.duals}
        plots.append(Plot("duals", "Dual weights", caption, lambda: curves.duals(traces, names)))
    return plots + label_plot(names, summary["data"])
