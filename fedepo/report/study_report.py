"""The report and the tables of a comparison."""

from pathlib import Path

import numpy as np
import tomli_w

from fedepo.report import curves, distributions, exports, leaderboard
from fedepo.report.escaping import markdown
from fedepo.report.findings import findings, setbacks
from fedepo.report.page import Plot, data_notes, label_plot, setting_words, write_page
from fedepo.report.wording import count, series
from fedepo.runs.files import write_atomically
from fedepo.studies.leaderboard import OBJECTIVE, Leaderboard

_MOST_DUAL_PANELS = 6
_FAR_BEHIND = 10


def write_study_report(folder: Path, board: Leaderboard) -> Path:
    """The CSV, Markdown and LaTeX files, the figures and the page."""
    for sheet in (exports.results, exports.runs, exports.clients, exports.tuning):
        write_atomically(folder / f"{sheet.__name__}.csv", exports.as_csv(sheet(board)))
    study, found, missing = board.study, findings(board), setbacks(board)
    main, settings = leaderboard.league(board), leaderboard.settings(board)
    details = leaderboard.details(board) if board.ranking() else []
    tables = [main, *details, settings]
    points = [*filter(None, [found.warning]), *found.remarks, *missing]
    opening = f"{markdown(found.headline)}\n\n" + "".join(f"- {markdown(x)}\n" for x in points)
    write_atomically(folder / "results.md", "\n".join([opening, *(t.markdown() for t in tables)]))
    packages = "% Needs \\usepackage{booktabs,graphicx}.\n"
    write_atomically(folder / "results.tex", "\n".join([packages, *(t.latex() for t in tables)]))
    if board.ranking():
        details.append(leaderboard.hardest_clients(board))
    when = f", on seed {study['seeds'][0]}"
    return write_page(
        folder,
        "study.html",
        [*_plots(board), *label_plot(study["clients"], study["data"], when)],
        ("png", "pdf"),
        title=f"{count(len(board.rows), 'algorithm')} on {study['name']}",
        setting=[
            *setting_words(study["scenario"], len(study["clients"])),
            count(study["scenario"]["rounds"], "round"),
            count(len(study["seeds"]), "seed"),
        ],
        **found._asdict(),
        league=main,
        setbacks=missing,
        details=details,
        settings=settings,
        notes=[*study["notes"], *data_notes(study["data"])],
        scenario=tomli_w.dumps(study["scenario"]),
        versions=study["versions"],
    )


def _plots(board: Leaderboard) -> list[Plot]:
    if not board.ranking():
        return []
    return [_progress(board), _spread(board), _duals(board)]


def _progress(board: Leaderboard) -> Plot:
    lines = {
        row.label: curves.mean_curve([outcome.history for outcome in row.outcomes])
        for row in board.ranking()
    }
    bound, target = (
        None if None in values else float(np.mean(np.array(values, dtype=float)))
        for values in (board.bounds, board.targets)
    )
    caption = (
        "The largest preference-weighted training loss: the mean over the seeds, in the rounds "
        "that evaluated it exactly. The legend is in order of rank, and the frame may leave out "
        "the highest values."
    )
    if bound is not None:
        caption += " The gap is measured from the best lower bound that a run on that seed proved."
    return Plot("worst-loss", "Progress", caption, lambda: curves.progress(lines, bound, target))


def _spread(board: Leaderboard) -> Plot:
    rows, left_out = board.ranking(), []
    kind, unit = ("accuracy", ", %") if rows[0].values("train_mean_accuracy") else ("loss", "")
    if kind == "loss":  # a loss that blew up would squeeze all the others into a point
        typical = abs(rows[(len(rows) - 1) // 2].mean(OBJECTIVE))
        left_out = [row.label for row in rows if row.mean(OBJECTIVE) > _FAR_BEHIND * typical]
    fields = {
        f"{split}_{kind}": f"{title} {kind}{unit}"
        for split, title in (("train", "Training"), ("test", "Test"))
        if all(row.values(f"{split}_mean_{kind}") for row in rows)
    }
    runs = {
        row.label: [outcome.clients for outcome in row.outcomes]
        for row in rows
        if row.label not in left_out
    }
    few = len(board.study["clients"]) <= distributions.FEW
    marks = (
        "A dot is a client" if few else "A bar holds the middle 80 % of clients, with the median"
    )
    caption = f"{marks}; the red dot is the worst. Clients are sorted, then averaged over seeds."
    if left_out:
        caption += f" Off the scale: {series(left_out)}."
    return Plot(
        "client-spread",
        "Spread over clients",
        caption,
        lambda: distributions.many_models(runs, fields),
    )


def _duals(board: Leaderboard) -> Plot:
    study, rows = board.study, board.ranking()[:_MOST_DUAL_PANELS]
    traces = {row.label: row.outcomes[0].history.duals for row in rows}
    caption = (
        f"How the best-ranked algorithms weigh the clients on seed {study['seeds'][0]}: the dual "
        "variable or, for a rule that has none, the weights of each round."
    )
    return Plot("duals", "Dual weights", caption, lambda: curves.duals(traces, study["clients"]))
