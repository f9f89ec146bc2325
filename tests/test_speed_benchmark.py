"""The speed benchmark's arithmetic: its report, and the rules that the peers run. None is timed."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import fedepo

SPEED = Path(__file__).parent.parent / "scripts" / "speed"


def launches(system, case, seconds, **more):
    """One measurement for each launch whose round took a time."""
    agreement = {"loss": 1.0, "reference_loss": 1.0, "drift": 0.0}
    common = {"system": system, "case": case, "rounds": 50, "start_seconds": 2.0}
    return [
        common
        | {"launch": launch, "round_seconds": [each], "peak_bytes": 1e9, "agreement": agreement}
        | more
        for launch, each in enumerate(seconds, 1)
        if each
    ]


def report(folder, measurements, failures=(), pfl_torch="2.13.0+cpu"):
    case = {"clients": 3, "rows": 6, "model": "linear", "rounds": 50}
    results = {
        "command": "", "hardware": "", "smoke": False, "repeats": 3, "cap": 60, "overheads": [],
        "versions": {"fedepo": {"torch": "2.13.0+cpu"}, "pfl": {"torch": pfl_torch}},
        "cases": [case | {"name": "A"}, case | {"name": "fashion-3", "race": True}],
        "measurements": measurements, "failures": failures,
    }  # fmt: skip
    (folder / "results.json").write_text(json.dumps(results))
    command = [sys.executable, SPEED / "run.py", "--report", folder / "results.json"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_ratio_is_the_median_of_the_launches_own_ratios_against_the_fastest_layout(tmp_path):
    text = report(
        tmp_path,
        launches("fedepo-packed", "A", [0.010, 0.020, 0.040])
        + launches("pfl-gradient-threads", "A", [0.040, 0.020, 0.050])
        + launches("pfl-gradient-processes", "A", [0.001, 0.090, 0.090]),
    )
    # 4, 1 and 1.25, where the ratio of the medians would be 2 and meet the target.
    assert "| *pfl / fedepo on Ray* | 1.25 (1.00–4.00) |" in text
    assert "| A: round, pfl / fedepo on Ray | ≥ 1.5 | 1.25 (1.00–4.00) | **missed** |" in text
    assert "†" not in text
    assert "Warning" not in text


def test_failed_launches_other_models_and_other_builds_of_torch_show(tmp_path):
    astray = {"loss": 1.0, "reference_loss": 1.1, "drift": 0.0}
    text = report(
        tmp_path,
        launches("fedepo-packed", "A", [0.010, 0.020, 0.040])
        + launches("pfl-gradient-processes", "A", [0.020, None, 0.160])
        + launches("flower-legacy", "A", [0.1], agreement=astray),
        [{"system": "pfl-gradient-processes", "case": "A", "launch": 2, "cause": "aborted"}],
        pfl_torch="2.14.1",
    )
    assert "| *pfl / fedepo on Ray* | 3.00 (2.00–4.00)† |" in text
    assert "- pfl-gradient-processes on A, launch 2: aborted" in text
    assert "| Flower | failed† |" in text
    assert "- flower-legacy on A, launch 1: reached another model" in text
    assert "the builds of torch differ" in text


def test_a_race_beyond_the_cap_gives_its_gap_and_only_a_bound_on_the_ratio(tmp_path):
    text = report(
        tmp_path,
        launches("fedepo-packed", "fashion-3", [0.01], end_seconds=8.0, gap=0.009)
        + launches("flower-legacy", "fashion-3", [0.1], end_seconds=60.1, gap=0.123),
    )
    assert "| 8.0 (50 rounds) |" in text
    assert "| over 60 (gap 12.3 %, 50 rounds) |" in text
    assert "| *Flower / fedepo on Ray* |  | over 7.5 |" in text


@pytest.mark.parametrize(
    ("name", "settings", "more"),
    [
        ("Subgradient", {"step_size": 0.05}, {}),
        (
            "AFL",
            {"step_size": 0.05, "dual_step_size": 0.1, "momentum": 0.95},
            {"optimizer": "momentum", "output": "last"},
        ),
    ],
)
def test_the_peers_rules_take_the_steps_of_fedepos(monkeypatch, name, settings, more):
    monkeypatch.syspath_prepend(SPEED)
    anchors, w0 = np.random.default_rng(0).normal(size=(6, 3)), np.ones(3)
    rule = getattr(import_module("rules"), name)(w0, len(anchors), **settings)
    for _ in range(30):
        losses = np.square(rule.w - anchors).sum(1) / 2
        rule.step(losses, rule.weights(losses) @ (rule.w - anchors))
    objectives = [
        lambda w, a=a: ((w - a) @ (w - a) / 2 + 0.0005 * w @ w, w - a + 0.001 * w) for a in anchors
    ]
    algorithm = getattr(fedepo, name)(**settings, **more)
    expected = fedepo.minimize(objectives, w0, algorithm=algorithm, rounds=30, backend="local")
    assert rule.w == pytest.approx(expected.w, abs=1e-10)
