"""How a comparison was made, in words."""

from typing import NamedTuple

from fedepo.objectives.problem import PYTHON
from fedepo.report.measures import LOSS, WORST, WORST_TENTH, Measure, metrics_in
from fedepo.report.wording import count
from fedepo.splits import SPLITS, TEST
from fedepo.studies.leaderboard import DEFAULT_TARGET_GAP, Leaderboard, Row


class Statistic(NamedTuple):
    """A figure over the clients or the groups, such as the worst test accuracy."""

    measure: Measure
    split: str
    level: str
    unit: str

    @property
    def key(self) -> str:
        return self.measure.key(self.split, self.level, self.unit)

    def words(self, board: Leaderboard) -> str:
        named = len(board.units) > 1
        level = {
            WORST: "worst" + f"-{self.unit}" * named,
            WORST_TENTH: tenth(board, self.unit, named),
        }.get(self.level, "mean" + f" {self.unit}" * named)
        return f"{level} {SPLITS[self.split]} {self.measure.name}"


def criterion(board: Leaderboard) -> Statistic | None:
    """What ranks the rows, unless the training objective does."""
    if board.ranked_by is None:
        return None
    name, split = board.ranked_by
    measure = next(each for each in (LOSS, *metrics_in(board.study)) if each.name == name)
    return Statistic(measure, split, WORST_TENTH, board.unit)


def leading_figure(board: Leaderboard, unit: str) -> Statistic | None:
    """The figure on the test rows that tables lead with: the criterion's, or the first metric's."""
    ranked = criterion(board)
    measures = [ranked.measure] if ranked else []
    choices = [Statistic(x, TEST, WORST_TENTH, unit) for x in measures + metrics_in(board.study)]
    choices.append(Statistic(LOSS, TEST, WORST, unit))
    return next((each for each in choices if board.ranking(each.key)), None)


def in_order(board: Leaderboard) -> list[Row]:
    """The algorithms as tables list them: by the test rows, if there are any."""
    figure = leading_figure(board, board.unit)
    if figure is None:
        return list(board.rows)
    return [*board.ranking(figure.key), *(x for x in board.rows if not x.values(figure.key))]


def row_name(board: Leaderboard, row: Row) -> str:
    return row.label + " (reference)" * board.is_reference(row)


def has_tenth(board: Leaderboard, unit: str) -> bool:
    """Up to ten clients, the worst tenth is the worst client."""
    return len(board.study[f"{unit}s"]) > 10


def tenth(board: Leaderboard, unit: str, named: bool = False) -> str:
    """If `named`, as "worst-client" or "worst-10 % group" wherever that could be in doubt."""
    if has_tenth(board, unit):
        return "worst-10 %" + f" {unit}" * (named and len(board.units) > 1)
    return "worst" + f"-{unit}" * named


def objective(board: Leaderboard, named: bool = False) -> str:
    scenario = board.study["scenario"]
    worst = "worst" + f"-{board.unit}" * (named or len(board.units) > 1)
    shrunk = " after shrinkage" * bool(scenario.get("shrinkage"))
    return f"{worst} {'weighted ' * ('preference' in scenario)}training loss{shrunk}"


def target_sentence(board: Leaderboard) -> str:
    comparison, loss = board.study["scenario"]["compare"], objective(board)
    if board.generalizes:
        return "Under generalize each run has its own objective, so there is no gap or target."
    if "target_loss" in comparison:
        return f"The target is a {loss} of {comparison['target_loss']:g}."
    share = 100 * comparison.get("target_gap", DEFAULT_TARGET_GAP)
    return f"The target is a {loss} within {share:g} % of the best final one on the same seed."


def tuning_sentence(board: Leaderboard) -> str:
    study = board.study
    comparison = study["scenario"]["compare"]
    if not _is_tuned(board):
        return "No algorithm was tuned."
    worst = tenth(board, board.unit, named=len(board.units) > 1)
    judge = f"the {worst} {comparison.get('metric', LOSS.name)} on "
    if study.get("own_validation"):
        judge += "the data's own validation rows"
    elif study["validation"]:
        judge += f"{100 * study['validation']:g} % of the training rows, held out"
    else:
        judge = f"{judge}the training rows" if "metric" in comparison else f"the {objective(board)}"
    where = "on each seed" if comparison["tune_each_seed"] else f"on seed {study['seeds'][0]}"
    grid = count(comparison["grid_size"], "setting")
    return f"Each tuned algorithm had a grid of {grid}, judged {where} by {judge}."


def timing_sentence(board: Leaderboard) -> str:
    local = board.study["scenario"]["engine"]["backend"] == "local"
    how = "one trial after another" if local else "with trials running side by side"
    return f"Seconds were measured {how}, evaluation included: take them as rough."


def method(board: Leaderboard) -> list[str]:
    study = board.study
    has_rows = study["data"] is not None
    same = "On each seed, all algorithms have the same {}, initial model and round budget."
    if study.get("one_problem"):
        sentences = [
            "All algorithms and seeds have the clients and the initial model that were given in "
            "Python, and the same round budget. A seed changes only what a run draws at random, "
            "such as batches and sampled clients."
        ]
    elif study["scenario"]["data"]["source"] == PYTHON:
        sentences = [f"Your function built each seed's problem. {same.format('clients')}"]
    else:
        sentences = [same.format("partition" if has_rows else "objectives")]
    if has_rows and _is_tuned(board):
        sentences.append(
            "Test rows of the tuning seed play no part in tuning."
            + " The run that counts trains on all the training rows." * (not board.generalizes)
        )
    if board.generalizes:
        sentences.append(
            "In each run, generalize chose on held-out rows, in rounds beyond the "
            "budget. Its message in runs.csv says what it chose, and how."
        )
    if board.references:
        sentences.append(
            "The reference rows have the algorithms' model and initial weights. epo-al-plus fits "
            "them outside the round budget, with the L2 term, and for a network the last round, "
            "that have the lowest loss on held-out rows, never on test rows. Under an L2 term of "
            "their own, their training losses do not compare and are left out."
        )
    return [
        *sentences,
        "An interval is Student's t interval for the mean over the seeds. It includes what the "
        "seed does to every algorithm, so intervals may overlap where one algorithm always wins.",
        "One algorithm beats another if it is better by over 0.1 % on every seed, or on average "
        "by a paired t-test at 95 %. Otherwise they tie.",
    ]


def _is_tuned(board: Leaderboard) -> bool:
    return any(candidate["search"] for candidate in board.study["algorithms"].values())
