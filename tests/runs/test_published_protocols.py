"""The shipped scenarios hold the numbers that FedMDFG's and FedLF's papers state."""

import json

import numpy as np
import pytest
from pytest import approx

import fedepo
from fedepo.runs.build import build_problem
from fedepo.runs.loading import load
from scripts.benchmark_published import figures


@pytest.mark.parametrize(
    ("task", "rounds", "sampled", "training", "test", "classes"),
    [
        ("shards", 2000, 10, [600] * 100, [100] * 100, None),
        ("one-class", 2000, 5, [6000] * 10, [1000] * 10, [1] * 10),
        ("unbalanced", 2000, 3, [6000] * 5, [1000, 2000, 2000, 2000, 3000], [1, 2, 2, 2, 3]),
        ("dirichlet", 3000, 10, None, None, None),
    ],
)
def test_a_protocol(fashion_mnist, task, rounds, sampled, training, test, classes):
    scenario = load(f"fashion-{task}")
    plan, problem = scenario.plan, build_problem(scenario)
    assert (plan.rounds, plan.clients_per_round, plan.batch_size) == (rounds, sampled, 50)
    assert scenario.algorithm == fedepo.FedAvg(0.1, step_decay=0.999, local_epochs=1)
    assert len(problem.w0) == 785 * 200 + 201 * 200 + 201 * 10
    sizes, tested = problem.clients.sizes, problem.clients.split_sizes("test")
    held = np.count_nonzero(problem.description["label_counts"], axis=1)
    if training:
        assert (sizes.tolist(), tested.tolist()) == (training, test)
        assert held.tolist() == classes if classes else held.max() == 2
    else:
        assert (len(sizes), sum(sizes + tested)) == (100, 70_000)
        assert tested == approx((sizes + tested) / 7, abs=0.51)


def test_the_table_takes_the_worst_twentieth_and_refuses_a_run_that_diverged(tmp_path):
    folder = tmp_path / "shards-fedavg-0"
    folder.mkdir()
    (folder / "history.csv").write_text("round,gradient_steps\n1,10\n2,20\n")
    summary = {
        "status": "round-limit",
        "message": "",
        "rounds": 2,
        "clients": [{"test_accuracy": each} for each in [1.0] * 38 + [0.6, 0.2]],
        "fairness": {"test": {"accuracy_angle": 0.1}},
        "generalization": {"cost": {"rounds": 8, "gradient_steps": 80}},
    }
    (folder / "summary.json").write_text(json.dumps(summary))
    assert figures("shards", "fedavg", 0, tmp_path) == approx([0.97, 0.2, 0.4, 0.1, 2, 20, 8, 80])
    (folder / "summary.json").write_text(json.dumps(summary | {"status": "diverged"}))
    with pytest.raises(SystemExit, match="ended as diverged"):
        figures("shards", "fedavg", 0, tmp_path)
