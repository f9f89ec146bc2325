"""The batched, pruned search against the plain one: each setting alone, through the engine."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import fedepo
from fedepo.studies.paper import optimum
from fedepo.studies.paper.instances import draw, figure_one
from fedepo.studies.paper.protocol import Protocol, grids
from fedepo.studies.paper.replicate import Replicate, run_replicate
from fedepo.studies.paper.sweep import Sweep

SMALL = Protocol(clients=(4,), trials=4, gap_trials=1, dimension=8, steps=40, tolerance=0.03)


def through_the_engine(algorithm, instance, steps):
    options = {"preference": instance.preference, "rounds": steps, "backend": "local"}
    result = fedepo.minimize(instance.objectives, instance.w0, algorithm=algorithm, **options)
    start = max(instance.preference * [each(instance.w0)[0] for each in instance.objectives])
    return np.append(start, result.history["worst_weighted_loss"])


def test_grids_are_the_papers():
    sizes = {name: len(set(grid)) for name, grid in grids().items()}
    assert list(sizes.values()) == [10, 100, 10, 100, 1]
    for name, key, ends in [
        ("epo-search", "step_size", (1e-3, 0.1)),
        ("epo-al", "penalty", (0.1, 100)),
        ("smooth-max", "temperature", (0.01, 10)),
    ]:
        values = sorted({getattr(setting, key) for setting in grids()[name]})
        assert values == approx(np.geomspace(*ends, 10))


@pytest.mark.parametrize("name", grids())
@pytest.mark.parametrize("family", ["convex", "non-convex"])
def test_a_sweep_follows_each_of_its_settings(family, name):
    instance, settings = draw(family, 4, 4, seed=0, trial=0), grids()[name][::-3][:4]
    levels = Sweep(settings, instance, 8).levels()
    for column, setting in zip(levels.T, settings, strict=True):
        assert column == approx(through_the_engine(setting, instance, 8), rel=1e-7)


def test_each_column_breaks_a_tie_as_a_lone_run_does():
    tied = replace(figure_one(), preference=np.ones(2), w0=np.zeros(3))
    settings = grids()["subgradient"][-2:]
    for column, setting in zip(Sweep(settings, tied, 5).levels().T, settings, strict=True):
        assert column == approx(through_the_engine(setting, tied, 5))
        assert column[1] > column[0]  # a step on both clients would stay at the origin


def test_a_diverged_setting_spoils_no_other():
    instance = draw("convex", 3, 5, seed=0, trial=0)
    calm, wild = fedepo.EPOAL(0.1, 1.0), fedepo.EPOAL(1e3, 1e30)
    levels = Sweep([calm, wild], instance, 30).levels()
    assert levels[:, 0] == approx(through_the_engine(calm, instance, 30))
    assert levels[-1, 1] == np.inf


def test_trial_is_the_papers_search():
    trial = Replicate("convex", 4, 0)
    instance = trial.instance(SMALL)
    plain = {
        name: [through_the_engine(setting, instance, SMALL.steps) for setting in grid]
        for name, grid in grids().items()
    }
    target, best = np.min(plain["subgradient"]), optimum.solve(instance).value
    for outcome, (name, runs) in zip(run_replicate(trial, SMALL), plain.items(), strict=True):
        hits = [min(np.flatnonzero(abs(run - target) <= 0.03), default=np.inf) for run in runs]
        assert outcome.target == approx(target)
        assert outcome.reached
        assert outcome.iterations == min(hits) == hits[grids()[name].index(outcome.winner)]
        assert outcome.final_gap == approx(min(run[-1] for run in runs) / best - 1, abs=1e-6)
        assert outcome.programs == (400 if name == "epo-search" else 0)


def test_stopping_early_changes_no_count_or_winner():
    trial = Replicate("non-convex", 4, 1)
    pruned, full = run_replicate(trial, SMALL), run_replicate(trial, replace(SMALL, gap_trials=2))
    assert [(o.iterations, o.winner) for o in pruned] == [(o.iterations, o.winner) for o in full]
    assert sum(o.programs for o in pruned) < sum(o.programs for o in full)
    assert np.isnan([outcome.final_gap for outcome in pruned]).all()


def test_a_missed_target_is_kept_at_the_step_limit():
    exacting = replace(SMALL, tolerance=1e-12)
    subgradient, *others = run_replicate(Replicate("convex", 4, 1), exacting)
    assert subgradient.reached
    assert [(other.reached, other.iterations) for other in others] == [(False, 40)] * 4
