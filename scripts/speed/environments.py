"""Where the systems run: the peers' virtual environments, the variables, and the machine."""

import json
import os
import platform
import subprocess
import sys
import venv
from pathlib import Path

import psutil
from cases import CORES

# Flower pins its own Ray, so it cannot share fedepo's environment.
PEERS = {"flower": "flwr[simulation]==1.42.0", "pfl": "pfl==0.6.0"}

_NO_TELEMETRY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray's ports on loopback
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
}
_PRINT_VERSIONS = """
import json, platform, runpy
from importlib.metadata import distribution, distributions
found = {each.name: each.version for each in distributions()}
build = runpy.run_path(str(distribution("torch").locate_file("torch/version.py")))
found["torch"] = build["__version__"] + (f" (CUDA {build['cuda']})" if build["cuda"] else "")
wanted = [name for name in ("fedepo", "flwr", "pfl", "ray", "torch", "numpy") if name in found]
print(json.dumps({"Python": platform.python_version()} | {name: found[name] for name in wanted}))
"""


def python_of(environment: str | None, folder: Path) -> Path:
    return Path(sys.executable) if environment is None else folder / environment / "bin" / "python"


def set_up(folder: Path, torch: str) -> None:
    """Create the peers' environments, or complete them. No other step installs anything."""
    for name, requirement in PEERS.items():
        python = python_of(name, folder)
        if not python.exists():
            venv.create(folder / name, with_pip=True, symlinks=True)
        install = [python, "-m", "pip", "install", "--quiet", f"torch=={torch}", requirement]
        subprocess.run(install, check=True)
        print(f"{name}: {versions(python)}")


def versions(python: Path) -> dict[str, str]:
    return json.loads(subprocess.check_output([python, "-I", "-c", _PRINT_VERSIONS]))


def private_variables(home: Path) -> dict[str, str]:
    """The variables of a trial, whose folder is its home."""
    # Without this file, Ray asks cloud-metadata addresses for its provider as it starts.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    # Each system sets its own threads and starts its own cluster, whatever the shell says.
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.endswith("_NUM_THREADS") and name not in ("RAY_ADDRESS", "FLWR_HOME")
    }
    own = {"HOME": str(home), "PYTHONPATH": str(Path(__file__).parent), "CUDA_VISIBLE_DEVICES": ""}
    return inherited | _NO_TELEMETRY | own


def keep_to_cores() -> None:
    """Hold this process, and all that it starts, to the cores that the targets are set for."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{len(os.sched_getaffinity(0))} cores of {names[0] if names else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}; "
        f"{psutil.cpu_percent(interval=1):.0f} % busy before the run"
    )
