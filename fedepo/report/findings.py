"""What a comparison found, in sentences. Ties and losses are stated like wins."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fedepo.report.league import at_an_end, has_tenth, is_weighted
from fedepo.report.wording import count, number, percent, series, whole
from fedepo.studies.standings import OBJECTIVE, Row, Standings

_OURS = ("epo-al-plus", "epo-al")


class Findings(NamedTuple):
    headline: str
    #: Set where the training and the test rankings disagree.
    warning: str | None
    remarks: Sequence[str]


def findings(standings: Standings) -> Findings:
    if not standings.ranking():
        return Findings("No algorithm finished on every seed.", None, [])
    warning, on_test = _on_test(standings)
    remarks = [
        *on_test,
        *_against_averaging(standings),
        *_speed(standings),
        *_our_losses(standings),
        *_caveats(standings),
    ]
    return Findings(_headline(standings), warning, remarks)


def setbacks(standings: Standings) -> list[str]:
    """Why each row without figures has none."""
    return [
        f"{row.label}: {row.status}. {row.setbacks[0].message.partition(chr(10))[0]}"
        for row in standings.rows
        if row.setbacks
    ]


def _headline(standings: Standings) -> str:
    ranking, leaders = standings.ranking(), standings.leaders()
    loss = f"worst-client {'weighted ' * is_weighted(standings)}training loss"
    best = number(ranking[0].mean(OBJECTIVE))
    if len(ranking) == 1:
        return f"{ranking[0].label}, the only algorithm with a result, has a {loss} of {best}."
    if len(leaders) > 1:
        return f"{series(_labels(leaders))} tie for the lowest {loss}, {best}."
    return (
        f"{ranking[0].label} has the lowest {loss}: {best}, against "
        f"{number(ranking[1].mean(OBJECTIVE))} for {ranking[1].label}, the next best."
    )


def _on_test(standings: Standings) -> tuple[str | None, list[str]]:
    leader = standings.ranking()[0]
    metric = "test_worst_10_percent_accuracy"
    what = "worst-10 % accuracy" if has_tenth(standings) else "worst-client accuracy"
    if not leader.values(metric):
        metric, what = "test_worst_loss", "worst-client loss"
    if not leader.values(metric):
        tested = standings.study["data"] is not None
        return None, ["There are no test rows, so this says nothing of new data."] * tested
    ranking = standings.ranking(metric)
    best, own = ranking[0], _value(leader, metric)
    if len(ranking) == 1:
        return None, []
    if best.mean(metric) == leader.mean(metric):
        tied = [row.label for row in standings.leaders(metric) if row is not leader]
        shared = f", in a tie with {series(tied)}" if tied else ""
        return None, [f"On test data too, {leader.label} has the best {what}, {own}{shared}."]
    place = 1 + sum(row.mean(metric) != leader.mean(metric) for row in _before(leader, ranking))
    tie = "" if leader.is_behind(best, metric) else " The seeds do not separate the two."
    return (
        f"The training and test rankings disagree. On test data {best.label} has the best {what}, "
        f"{_value(best, metric)}; {leader.label} has {own}, "
        f"in place {place} of {len(ranking)}.{tie}"
    ), []


def _against_averaging(standings: Standings) -> Iterator[str]:
    leader, *others = standings.ranking()
    for row in (row for row in others if row.label == "fedavg"):
        changes = [
            f"{what} from {_value(row, metric)} to {_value(leader, metric)}"
            for metric, what in (
                (OBJECTIVE, "the worst training loss"),
                ("test_worst_accuracy", "the worst test accuracy"),
                ("test_mean_accuracy", "the mean test accuracy"),
            )
            if row.values(metric) and leader.values(metric)
        ]
        yield f"Going from fedavg to {leader.label} takes {series(changes)}."


def _speed(standings: Standings) -> Iterator[str]:
    metric = "rounds_to_target"
    reached, leaders = standings.ranking(metric), standings.leaders(metric)
    if not reached:
        yield "No algorithm reaches the target on every seed."
        return
    rounds = f"{whole(reached[0].mean(metric))} rounds"
    if len(reached) == 1:
        yield f"Only {reached[0].label} reaches the target on every seed, in {rounds}."
    elif len(leaders) > 1:
        yield f"{series(_labels(leaders))} tie for the fewest rounds to the target: {rounds}."
    else:
        yield (
            f"{reached[0].label} reaches the target soonest, in {rounds}; "
            f"{reached[1].label} takes {whole(reached[1].mean(metric))}."
        )


def _our_losses(standings: Standings) -> Iterator[str]:
    """A benchmark that ships with two of its entrants should say where they lose."""
    tenth = "worst-10 %" if has_tenth(standings) else "worst"
    for row in (row for row in standings.ranking() if row.label in _OURS):
        losses = []
        for metric, what in (
            (OBJECTIVE, "worst training loss"),
            ("test_worst_10_percent_accuracy", f"{tenth} test accuracy"),
            ("test_mean_accuracy", "mean test accuracy"),
        ):
            rivals = standings.ranking(metric) if row.values(metric) else []
            if ahead := [other.label for other in rivals if row.is_behind(other, metric)]:
                losses.append(f"on {what} by {series(ahead, most=3)}")
        if losses:
            yield f"{row.label} is beaten {'; '.join(losses)}."


def _caveats(standings: Standings) -> Iterator[str]:
    ranking, seeds = standings.ranking(), len(standings.study["seeds"])
    if seeds == 1:
        yield "With one seed, any of these differences may be chance."
    elif all(len(set(row.values(OBJECTIVE))) == 1 for row in ranking):
        yield "The seed changes nothing in this scenario, so the intervals are zero."
    if cramped := [row.label for row in ranking if at_an_end(standings, row)]:
        yield (
            f"For {series(cramped)}, a chosen setting is an end of the range searched, so a "
            "wider range may do better."
        )
    if missing := len(standings.rows) - len(ranking):
        yield f"The ranking leaves out {count(missing, 'algorithm')} with no result on some seed."


def _value(row: Row, metric: str) -> str:
    mean = row.mean(metric)
    return f"{percent(mean)} %" if metric.endswith("accuracy") else number(mean)


def _labels(rows: Sequence[Row]) -> list[str]:
    return [row.label for row in rows]


def _before(row: Row, ranking: Sequence[Row]) -> Sequence[Row]:
    return ranking[: _labels(ranking).index(row.label)]
