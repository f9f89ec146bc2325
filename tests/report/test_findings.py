from dataclasses import replace

import pytest

from fedepo.report import escaping
from fedepo.report.findings import findings
from fedepo.report.leaderboard import league
from fedepo.studies.leaderboard import Leaderboard, Row
from fedepo.studies.trial import Key, Outcome


def board(figures):
    """From each label's (training loss, worst test accuracy, rounds to target) by seed."""
    names = ("worst_weighted_loss", "test_worst_10_percent_accuracy", "rounds_to_target")
    rows = [
        Row(
            label,
            [Outcome("round-limit", "")] * len(seeds),
            [dict(zip(names, seed, strict=True)) for seed in seeds],
            {},
            frozenset(names[1:2]),
        )
        for label, seeds in figures.items()
    ]
    study = {
        "scenario": {"rounds": 50, "compare": {}},
        "seeds": [0, 1],
        "metrics": {"accuracy": {"higher_is_better": True}},
        "data": {},
        "clients": ["a", "b"],
        "algorithms": {label: {"search": {}} for label in figures},
    }
    return Leaderboard(study, rows, [None] * 2, [1.0] * 2)


def test_disagreeing_rankings_and_our_own_losses_are_stated():
    # The reference values for Adult: min-max trains better and tests worse.
    found = findings(
        board({"epo-al-plus": [(0.4565, 0.691, 9)] * 2, "fedavg": [(0.5443, 0.74, None)] * 2})
    )
    assert found.warning == (
        "The training and test rankings disagree. On test data fedavg has the best worst-client "
        "accuracy, 74.0 %; epo-al-plus has 69.1 %, in place 2 of 2."
    )
    assert "epo-al-plus is beaten on worst test accuracy by fedavg." in found.remarks


def test_agreeing_rankings_give_no_warning():
    found = findings(board({"a": [(1, 0.9, 10)] * 2, "b": [(2, 0.8, 4)] * 2}))
    assert found.warning is None
    assert "b reaches the target soonest, in 4 rounds; a takes 10." in found.remarks


@pytest.mark.parametrize(("rejected_loss", "said"), [(0.5, True), (1.5, False)])
def test_a_choice_that_validates_best_but_trains_worse_is_pointed_out(rejected_loss, said):
    found = board({"a": [(1, 0.9, 10)] * 2})
    found.study["algorithms"]["a"]["search"] = {"step": (1, 9)}
    chosen = Outcome("round-limit", "", {"step": 2}, 1.0, score=0.1)
    rejected = Outcome("round-limit", "", {"step": 4}, rejected_loss, score=0.2)
    grid = {Key("a", 0, 0): chosen, Key("a", 0, 1): rejected}
    row = replace(found.rows[0], outcomes=[chosen] * 2, grid=grid)
    assert ("understates" in " ".join(findings(replace(found, rows=[row])).remarks)) is said


def test_the_league_table_leads_with_the_test_rows():
    table = league(board({"trains": [(1, 0.7, 9)] * 2, "tests": [(2, 0.8, 9)] * 2}))
    assert table.headings[1:3] == ["Worst test accuracy, %", "Worst training loss"]
    assert [line.name.split()[0] for line in table.lines] == ["tests", "trains"]


def test_a_target_missed_on_some_seed_has_no_mean():
    figures = {"a": [(1, 1, 10), (1, 1, 10)], "b": [(2, 1, 3), (2, 1, None)]}
    table = league(board(figures | {"c": [(3, 1, None)] * 2}))
    assert [line.cells[-1] for line in table.lines] == [
        ("10", True),
        ("on 1 of 2 seeds", False),
        ("not reached", False),
    ]


@pytest.mark.parametrize(
    ("escape", "name", "expected"),
    [
        (escaping.latex, r"\input{x}%", r"\textbackslash{}input\{x\}\%"),
        (escaping.latex, "[1]#$~", r"{[}1{]}\#\$\textasciitilde{}"),
        (escaping.markdown, "a|b\n_c_ step_size", r"a\|b\\n_c\_ step_size"),
        (escaping.spreadsheet, " @SUM(A1)", "' @SUM(A1)"),
        (escaping.spreadsheet, "-2+3", "'-2+3"),
        (escaping.spreadsheet, "\t=1", r"\t=1"),
        (escaping.spreadsheet, "a-b", "a-b"),
        (escaping.one_line, "\x1b[2J", r"\x1b[2J"),
    ],
)
def test_escaping(escape, name, expected):
    assert escape(name) == expected
