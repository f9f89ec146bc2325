"""The Python scripts in scenarios/, run as a user runs them: as `__main__`, on Ray."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

SCENARIOS = Path(__file__).parent.parent / "scenarios"


def output_of(script, folder):
    done = subprocess.run(
        [sys.executable, SCENARIOS / script], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_custom_objective_finds_the_circumcentre(tmp_path):
    depot = re.search(r"depot: (\S+) (\S+)", output_of("custom_objective.py", tmp_path))
    # (0, y) is as far from (3, 0) as from (0, 4) where 9 + y² = (4 − y)².
    assert [float(each) for each in depot.groups()] == pytest.approx([0, 7 / 8], abs=2e-3)


def test_custom_cnn_learns_the_digits_on_every_client(tmp_path):
    accuracies = re.findall(r"test accuracy (\S+)%", output_of("custom_cnn.py", tmp_path))
    assert len(accuracies) == 3
    assert min(map(float, accuracies)) > 85
