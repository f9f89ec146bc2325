"""What a comparison found, in sentences. Ties and losses are stated like wins."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from fedepo.report import against_alone
from fedepo.report.leaderboard import at_an_end, beside
from fedepo.report.measures import ACCURACY, LOSS, MEAN, WORST, WORST_TENTH, metrics_in, undefined
from fedepo.report.method import Statistic, criterion, leading_figure, objective, tenth
from fedepo.report.wording import count, number, series, whole
from fedepo.splits import SPLITS, TEST, TRAIN, VALIDATION
from fedepo.studies.leaderboard import OBJECTIVE, Leaderboard, Row
from fedepo.studies.records import UNREADABLE

_OURS = ("epo-al-plus", "epo-al")
_NOTABLE = 0.01


class Findings(NamedTuple):
    headline: str
    #: Set where the training and the test rankings disagree, or the ranking is not on test rows.
    warning: str | None
    remarks: Sequence[str]


def findings(board: Leaderboard) -> Findings:
    if not board.ranking():
        return Findings("No algorithm finished on every seed.", None, [])
    asked = "metric" in board.study["scenario"]["compare"]
    warning, on_test = (_on_other_rows(board), []) if asked else _on_test(board)
    runs = [run for row in board.rows for run in row.outcomes if run.finished]
    lacking = (undefined(metrics_in(board.study), [x.of(u) for x in runs], u) for u in board.units)
    remarks = [
        *on_test,
        *against_alone.sentences(board),
        *_beside(board),
        *_against_averaging(board),
        *_speed(board),
        *_our_losses(board),
        *chain.from_iterable(lacking),
        *_caveats(board),
    ]
    return Findings(_headline(board), warning, remarks)


def setbacks(board: Leaderboard) -> list[str]:
    """Why each row without figures has none, and which records of a grid cannot be read."""
    return [
        f"{row.label} ({row.status}): {message.splitlines()[0].removeprefix('Diverged. ')}"
        for row in (*board.rows, *board.references)
        for message in [outcome.message or "no reason given." for outcome in row.setbacks[:1]]
    ] + [
        f"{row.label} (tuning): {outcome.message}"
        for row in board.rows
        for outcome in row.grid.values()
        if outcome.status == UNREADABLE
    ]


def _headline(board: Leaderboard) -> str:
    ranking, leaders = board.ranking(), board.leaders()
    measure, what, rows = LOSS, objective(board, named=True), ""
    if ranked := criterion(board):
        measure = ranked.measure
        what = f"{tenth(board, board.unit, named=True)} {measure.name}"
        rows = f" on the {SPLITS[ranked.split]} rows" * (board.study["data"] is not None)
    best, *others = (measure.spoken(row.mean(board.criterion)) for row in ranking)
    if not others:
        return (
            f"{ranking[0].label}, the only algorithm with a result, has a {what} of {best}{rows}."
        )
    if len(leaders) > 1:
        return f"{series(_labels(leaders))} tie for the {measure.best} {what}{rows}, {best}."
    return (
        f"{ranking[0].label} has the {measure.best} {what}{rows}: {best}, against "
        f"{others[0]} for {ranking[1].label}, the next best."
    )


def _on_other_rows(board: Leaderboard) -> str | None:
    """Where `compare.metric` could not rank on test rows."""
    asked, ranked = board.study["scenario"]["compare"]["metric"], criterion(board)
    if ranked is None or ranked.measure.name != asked:
        instead = objective(board) if ranked is None else ranked.words(board)
        return f"No algorithm has a value of {asked} on every seed, so the {instead} ranks them."
    if ranked.split == TEST or board.study["data"] is None:
        return None
    cause = _untested(board)
    if board.ranking(LOSS.key(TEST, WORST, board.unit)):
        cause = f"On some seed, {asked} is not defined on any {board.unit}'s test rows"
    if ranked.split == VALIDATION:
        chose = board.generalizes or any(row.grid for row in board.rows)
        flatter = " They also chose the settings, so they flatter a little." * chose
        return f"{cause}, so the validation rows rank.{flatter}"
    term = " Each run's loss includes the L2 term that it chose."
    return f"{cause}, so the training rows rank, which says nothing of new data." + term * (
        board.generalizes and ranked.measure == LOSS
    )


def _untested(board: Leaderboard) -> str:
    if board.unit == "group" and board.ranking(LOSS.key(TEST, WORST, "client")):
        return "The test rows have no groups"
    return "There are no test rows"


def _beside(board: Leaderboard) -> Iterator[str]:
    """How the leader serves the groups if it was fair to the clients, and the reverse."""
    leader = board.ranking()[0]
    for figure in beside(board):
        if leader.values(figure.key):
            best, form = board.ranking(figure.key)[0], figure.measure.spoken
            lead = f"; {best.label} has {form(best.mean(figure.key))}"
            yield (
                f"The {figure.unit}s are only reported. Under {leader.label}, "
                f"the {figure.words(board)} is {form(leader.mean(figure.key))}"
                f"{lead * leader.is_behind(best, figure.key)}."
            )


def _on_test(board: Leaderboard) -> tuple[str | None, list[str]]:
    leader, unit = board.ranking()[0], board.unit
    figure = leading_figure(board, unit)
    if figure is None:
        tested = board.study["data"] is not None
        return None, [f"{_untested(board)}, so this says nothing of new data."] * tested
    measure, metric = figure.measure, figure.key
    level = f"worst-{unit}" if figure.level == WORST else tenth(board, unit, named=True)
    ranking, what = board.ranking(metric), f"{level} {measure.name}"
    if len(ranking) == 1 or not leader.values(metric):
        return None, []
    best, own = ranking[0], measure.spoken(leader.mean(metric))
    if best.mean(metric) == leader.mean(metric):
        tied = [row.label for row in board.leaders(metric) if row is not leader]
        shared = f", in a tie with {series(tied)}" if tied else ""
        return None, [f"On test data too, {leader.label} has the best {what}, {own}{shared}."]
    place = 1 + sum(row.mean(metric) != leader.mean(metric) for row in _before(leader, ranking))
    tie = "" if leader.is_behind(best, metric) else " The seeds do not separate the two."
    return (
        f"The training and test rankings disagree. On test data {best.label} has the best {what}, "
        f"{measure.spoken(best.mean(metric))}; {leader.label} has {own}, "
        f"in place {place} of {len(ranking)}.{tie}"
    ), []


def _stakes(board: Leaderboard, level: str) -> list[tuple[str, str, Callable[[float], str]]]:
    """The figures that remarks speak of: each one's column, name and form."""
    first = next(iter(metrics_in(board.study)), ACCURACY)
    worst = criterion(board) or Statistic(first, TEST, level, board.unit)
    stakes: list[tuple[str, str, Callable[[float], str]]] = [
        (each.key, each.words(board), each.measure.spoken)
        for each in (worst, worst._replace(level=MEAN))
    ]
    if board.generalizes or worst[:2] == (LOSS, TRAIN):
        return stakes
    return [(OBJECTIVE, objective(board), number), *stakes]


def _against_averaging(board: Leaderboard) -> Iterator[str]:
    leader, *others = board.ranking()
    for row in (row for row in others if row.label == "fedavg"):
        changes = [
            f"the {what} from {form(row.mean(metric))} to {form(leader.mean(metric))}"
            for metric, what, form in _stakes(board, WORST)
            if row.values(metric) and leader.values(metric)
        ]
        yield f"Going from fedavg to {leader.label} takes {series(changes)}."


def _speed(board: Leaderboard) -> Iterator[str]:
    if board.generalizes:
        return
    metric = "rounds_to_target"
    reached, leaders = board.ranking(metric), board.leaders(metric)
    if not reached:
        yield "No algorithm reaches the target on every seed."
        return
    rounds = count(round(reached[0].mean(metric)), "round")
    if len(reached) == 1:
        yield f"Only {reached[0].label} reaches the target on every seed, in {rounds}."
    elif len(leaders) > 1:
        yield f"{series(_labels(leaders))} tie for the fewest rounds to the target: {rounds}."
    else:
        yield (
            f"{reached[0].label} reaches the target soonest, in {rounds}; "
            f"{reached[1].label} takes {whole(reached[1].mean(metric))}."
        )


def _our_losses(board: Leaderboard) -> Iterator[str]:
    """A benchmark that ships with two of its candidates should say where they lose."""
    for row in (row for row in board.ranking() if row.label in _OURS):
        losses = []
        for metric, what, _ in _stakes(board, WORST_TENTH):
            rivals = board.ranking(metric) if row.values(metric) else []
            if ahead := [other.label for other in rivals if row.is_behind(other, metric)]:
                losses.append(f"on {what} by {series(ahead, most=3)}")
        if losses:
            yield f"{row.label} is beaten {'; '.join(losses)}."


def _caveats(board: Leaderboard) -> Iterator[str]:
    ranking, seeds = board.ranking(), len(board.study["seeds"])
    if seeds == 1:
        yield "With one seed, any of these differences may be chance."
    elif all(len(set(row.values(OBJECTIVE))) == 1 for row in ranking):
        yield "The seed changes nothing in this scenario, so the intervals are zero."
    held_back = [row.label for row in ranking if _held_back(row, board.study["seeds"][0])]
    if held_back and "metric" not in board.study["scenario"]["compare"]:
        yield (
            f"For {series(held_back)}, the setting that validated best is not the one that "
            "trained best, so the table understates how low the training loss can go. "
            "compare.validation = 0 tunes for that instead."
        )
    if cramped := [row.label for row in ranking if at_an_end(board, row)]:
        yield (
            f"For {series(cramped)}, a chosen setting is an end of the range searched, so a "
            "wider range may do better."
        )
    if missing := len(board.rows) - len(ranking):
        yield f"The ranking leaves out {count(missing, 'algorithm')} with no result on some seed."


def _held_back(row: Row, first_seed: int) -> bool:
    for seed, run in enumerate(row.outcomes, first_seed):
        tried = [
            (outcome.worst_weighted_loss, outcome.point == run.point)
            for key, outcome in row.grid.items()
            if key.seed == seed and outcome.worst_weighted_loss is not None
        ]
        if any(chosen and loss - min(tried)[0] > _NOTABLE * abs(loss) for loss, chosen in tried):
            return True
    return False


def _labels(rows: Sequence[Row]) -> list[str]:
    return [row.label for row in rows]


def _before(row: Row, ranking: Sequence[Row]) -> Sequence[Row]:
    return ranking[: _labels(ranking).index(row.label)]
