"""The benchmark's command line."""

import argparse
from collections.abc import Callable, Collection
from fnmatch import filter as matching
from importlib.metadata import version
from pathlib import Path

from cases import CASES, COMPARED, RACES, SCALING
from catalogue import SYSTEMS

#: The cases of each part. The paper's problems are no cases: only fedepo runs them.
PARTS = {"peers": COMPARED, "races": RACES, "scaling": SCALING, "paper": ()}


def parse(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--set-up", action="store_true", help="create the peers' environments, and stop")
    add("--torch", default=version("torch").partition("+")[0], help="the version to set up")
    add("--environments", type=Path, default=Path(".venv-peers"), metavar="DIR")
    add("--parts", type=_some_of(PARTS), help=f"of {', '.join(PARTS)}")
    add("--cases", type=_some_of(CASES), help=f"of {', '.join(CASES)}")
    add("--systems", type=_some_of(SYSTEMS), help=f"of {', '.join(SYSTEMS)}; * matches any text")
    add("--every-pair", action="store_true", help="run each system on every case that it can")
    add("--repeats", type=_at_least(1), default=1, help="launches of each, interleaved")
    add("--rounds", type=_at_least(2), help="the same number for every system, but not in races")
    add("--cap", type=_at_least(1), default=60, help="the seconds from launch that a race may take")
    add(
        "--baseline",
        type=lambda text: Path(text).absolute(),
        metavar="DIR",
        help="the checkout that packed-baseline runs",
    )
    add("--smoke", action="store_true", help="a tiny size, to see that everything runs")
    add("--out", type=Path, default=Path("runs/speed"), metavar="DIR")
    add("--report", type=Path, metavar="FILE", help="print the tables of a results.json, and stop")
    given = parser.parse_args()
    given.environments = given.environments.absolute()
    # What is asked for by name is run, and nothing besides.
    given.every_pair |= given.systems is not None
    given.parts = given.parts or [
        part for part in PARTS if PARTS[part] or not (given.cases or given.systems)
    ]
    if "packed-baseline" in (given.systems or ()) and given.baseline is None:
        parser.error("packed-baseline needs --baseline")
    return given


def _some_of(names: Collection[str]) -> Callable[[str], list[str]]:
    def choose(text: str) -> list[str]:
        chosen = set()
        for pattern in text.split(","):
            if not (found := matching(names, pattern.strip())):
                raise argparse.ArgumentTypeError(f'"{pattern}" is none of {", ".join(names)}')
            chosen.update(found)
        return [name for name in names if name in chosen]

    return choose


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"should be at least {least}")
        return int(text)

    return count
