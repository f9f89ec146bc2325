"""The report and the tables of a comparison."""

from pathlib import Path
from statistics import median_low

import numpy as np
import tomli_w

from fedepo.report import against_alone, curves, distributions, exports, leaderboard
from fedepo.report.escaping import markdown
from fedepo.report.findings import findings, setbacks
from fedepo.report.measures import ACCURACY, LOSS, MEAN, metrics_in
from fedepo.report.method import criterion, method
from fedepo.report.page import Plot, data_notes, label_plot, setting_words, write_page
from fedepo.report.wording import count, series
from fedepo.runs.files import write_atomically
from fedepo.splits import SPLITS
from fedepo.studies.leaderboard import OBJECTIVE, Leaderboard

_MOST_DUAL_PANELS = 6
_FAR_BEHIND = 10


def write_study_report(folder: Path, board: Leaderboard) -> Path:
    """The CSV, Markdown and LaTeX files, the figures and the page."""
    sheets = [exports.results, exports.runs, exports.clients, exports.tuning]
    for sheet in sheets + [exports.groups] * ("group" in board.units):
        write_atomically(folder / f"{sheet.__name__}.csv", exports.as_csv(sheet(board)))
    study, found, missing = board.study, findings(board), setbacks(board)
    main, settings = leaderboard.league(board), leaderboard.settings(board)
    details = leaderboard.details(board) if board.ranking() else []
    gains = against_alone.tables(board)
    tables = [main, *gains, *details, settings]
    points = [*filter(None, [found.warning]), *found.remarks, *missing]
    opening = f"{markdown(found.headline)}\n\n" + "".join(f"- {markdown(x)}\n" for x in points)
    write_atomically(folder / "results.md", "\n".join([opening, *(t.markdown() for t in tables)]))
    packages = "% Needs \\usepackage{booktabs,graphicx}.\n"
    write_atomically(folder / "results.tex", "\n".join([packages, *(t.latex() for t in tables)]))
    if board.ranking():
        details += [leaderboard.hardest(board, unit) for unit in board.units]
    when = f", on seed {study['seeds'][0]}"
    return write_page(
        folder,
        "study.html",
        [*_plots(board), *label_plot(study["clients"], study["data"], when)],
        ("png", "pdf"),
        title=f"{count(len(board.rows), 'algorithm')} on {study['name']}",
        setting=[
            *setting_words(study["scenario"], len(study["clients"]), len(study["groups"] or ())),
            count(study["scenario"]["rounds"], "round"),
            count(len(study["seeds"]), "seed"),
        ],
        **found._asdict(),
        league=main,
        against_alone=gains,
        setbacks=missing,
        details=details,
        settings=settings,
        notes=[*method(board), *study["notes"], *data_notes(study["data"])],
        scenario=tomli_w.dumps(study["scenario"]),
        versions=study["versions"],
    )


def _plots(board: Leaderboard) -> list[Plot]:
    if not board.ranking():
        return []
    units = [x for x in board.units if x == board.unit or len(board.study[f"{x}s"]) > 1]
    spreads = [_spread(board, unit) for unit in units]
    if board.generalizes:  # each run's curve and duals are those of its own objective
        return spreads
    return [_progress(board), *spreads, _duals(board)]


def _progress(board: Leaderboard) -> Plot:
    lines = {
        row.label: curves.mean_curve([outcome.history for outcome in row.outcomes])
        for row in board.ranking()
    }
    bound, target = (
        None if None in values else float(np.mean(np.array(values, dtype=float)))
        for values in (board.bounds, board.targets)
    )
    shrunk = " after shrinkage" * bool(board.study["scenario"].get("shrinkage"))
    caption = (
        f"The largest preference-weighted training loss{shrunk}: the mean over the seeds, in the "
        "rounds that evaluated it exactly. The legend is in order of rank, and the frame may "
        "leave out the highest values."
    )
    if bound is not None:
        caption += " The gap is measured from the best lower bound that a run on that seed proved."
    title = f"Worst{f'-{board.unit}' * (len(board.units) > 1)} training loss{shrunk}"
    return Plot(
        "worst-loss", "Progress", caption, lambda: curves.progress(lines, title, bound, target)
    )


def _spread(board: Leaderboard, unit: str) -> Plot:
    rows, ranked, left_out = board.ranking(), criterion(board), []
    drawable = {
        measure: [
            split for split in SPLITS if all(r.values(measure.key(split, MEAN, unit)) for r in rows)
        ]
        for measure in (LOSS, *metrics_in(board.study))
    }
    shown = {measure: splits for measure, splits in drawable.items() if splits}
    if len(shown) > 1 and not (ranked and ranked.measure == LOSS):
        del shown[LOSS]
    if LOSS in shown or ACCURACY not in shown:  # one that blew up would squeeze all the others
        typical = abs(median_low(row.mean(OBJECTIVE) for row in rows))
        left_out = [row.label for row in rows if row.mean(OBJECTIVE) > _FAR_BEHIND * typical]
    runs = {
        row.label: [outcome.of(unit) for outcome in row.outcomes]
        for row in rows
        if row.label not in left_out
    }
    few = len(board.study[f"{unit}s"]) <= distributions.FEW
    marks = (
        f"A dot is a {unit}" if few else f"A bar holds the middle 80 % of {unit}s, with the median"
    )
    caption = f"{marks}; the red dot is the worst. "
    caption += f"{unit.title()}s are sorted, then averaged over seeds."
    if left_out:
        caption += f" Off the scale: {series(left_out)}."
    return Plot(
        f"{unit}-spread",
        f"Spread over {unit}s",
        caption,
        lambda: distributions.many_models(runs, shown),
    )


def _duals(board: Leaderboard) -> Plot:
    study, rows = board.study, board.ranking()[:_MOST_DUAL_PANELS]
    traces = {row.label: row.outcomes[0].history.duals for row in rows}
    caption = (
        f"How the best-ranked algorithms weigh the {board.unit}s on seed {study['seeds'][0]}: the "
        "dual variable or, for a rule that has none, the weights of each round."
    )
    names = [each.name for each in rows[0].outcomes[0].of(board.unit) if each.train_size]
    return Plot("duals", "Dual weights", caption, lambda: curves.duals(traces, names))
