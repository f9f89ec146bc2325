import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fedepo.studies.paper import figures
from fedepo.studies.paper.protocol import Protocol
from fedepo.studies.paper.scaling import measure
from fedepo.studies.paper.summary import markdown, summarise, trimmed_interval

TINY = Protocol(clients=(3,), trials=4, gap_trials=1, dimension=5, steps=10)


@pytest.fixture(scope="module")
def trials():
    return measure(TINY, "local")


def test_interval_drops_the_extremes():
    half = 9.925 / np.sqrt(3)  # Student's t for 99 % and two degrees of freedom, from a table
    assert trimmed_interval(np.array([900, 4, 6, 0, 5])) == approx(
        (5, 5 - half, 5 + half), abs=1e-3
    )


def test_ray_tasks_give_the_local_results_and_no_wait_is_silent(trials, monkeypatch, caplog):
    monkeypatch.setattr("fedepo.studies.paper.scaling._POLL_SECONDS", 0.001)
    monkeypatch.setattr("fedepo.studies.paper.scaling._QUIET_SECONDS", 0)
    seen = []
    on_ray = measure(TINY, "ray", lambda *progress: seen.append(progress))
    pd.testing.assert_frame_equal(on_ray.drop(columns="seconds"), trials.drop(columns="seconds"))
    assert len(on_ray) == 2 * 4 * 5
    assert "No trial has ended for" in caplog.text
    assert seen[8:10] == [(8, 8, "trials"), (1, 8, "timings")]


def test_missed_targets_show_in_the_table_and_the_figure(trials):
    trials = trials.assign(reached=True, iterations=2)
    lost = (trials.algorithm == "epo-al") & (trials.family == "convex") & (trials.trial < 2)
    trials.loc[lost, ["reached", "iterations"]] = False, 10
    summary = summarise(trials)
    assert "| 6.0 ± 254.6 (2 missed) |" in markdown(trials, summary, TINY)  # 2 and 10 are kept
    panels = figures.scaling(summary, TINY).axes
    assert [[text.get_text() for text in axes.texts] for axes in panels] == [["2"], [], ["2"], []]
