import os
import subprocess
import sys


def test_output_that_a_windows_pipe_cannot_encode_is_escaped():
    done = subprocess.run(
        [sys.executable, "-m", "fedepo", "list"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert rb"\u03a3" in done.stdout  # Σ
