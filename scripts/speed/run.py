"""Measures fedepo beside Flower, pfl, a plain torch loop and the floor. See docs/performance.md."""

import json
import multiprocessing
import shlex
import sys
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from arguments import PARTS, parse
from cases import Case
from catalogue import SYSTEMS, System
from environments import hardware, keep_to_cores, python_of, set_up, versions
from measuring import measure
from records import Failure, Measurement, Results
from tables import markdown, preamble
from trial import TUNED, Inputs, Trial


def main() -> int:
    given = parse(__doc__)
    if given.set_up:
        set_up(given.environments, given.torch)
        return 0
    if given.report:
        print(markdown(_load(given.report)))
        return 0
    keep_to_cores()
    pairs = _pairs(given)
    if not pairs and "paper" not in given.parts:
        sys.exit("None of these systems runs any of these cases.")
    results = Results(
        command=shlex.join(["python", *sys.argv]),
        versions=_versions([system for _, system in pairs], given.environments),
        hardware=hardware(),
        smoke=given.smoke,
        repeats=given.repeats,
        cap=given.cap,
        cases=list(dict.fromkeys(case for case, _ in pairs)),
    )
    out = given.out / time.strftime("%Y%m%d-%H%M%S")
    (out / "logs").mkdir(parents=True)
    print(preamble(results), file=sys.stderr)
    finished = _compare(pairs, given, results, out) if pairs else True
    if finished and "paper" in given.parts:
        size = (10, 1) if given.smoke else (given.rounds or 1000, 3 * given.repeats)
        results.overheads = _apart("overhead", "overheads", *size)
    _save(results, out)
    (out / "results.md").write_text(markdown(results))
    print(markdown(results))
    print(f"Saved in {out}", file=sys.stderr)
    return 130 if not finished else 0 if results.sound else 1


def _pairs(given: Namespace) -> list[tuple[Case, System]]:
    return [
        (case.tiny() if given.smoke else case, system)
        for part in given.parts
        for case in PARTS[part]
        for system in (SYSTEMS[name] for name in given.systems or SYSTEMS)
        if case.name in (given.cases or [case.name])
        and system.runs(case, given.every_pair)
        and (given.baseline or system.name != "packed-baseline")
    ]


def _versions(systems: list[System], folder: Path) -> dict[str, dict[str, str]]:
    found = {}
    for name in dict.fromkeys([None, *(system.environment for system in systems)]):
        python = python_of(name, folder)
        if not python.exists():
            sys.exit(f"{folder} has no environment for {name}. Create it with --set-up.")
        found[name or "fedepo"] = versions(python)
    return found


def _compare(
    pairs: list[tuple[Case, System]], given: Namespace, results: Results, out: Path
) -> bool:
    """Run and judge the trials. After Ctrl-C, judge those that have ended and return False."""
    # Every other repeat runs backwards, so that a drift in the machine's speed favours no one.
    order = [
        (repeat + 1, *pair) for repeat in range(given.repeats) for pair in pairs[:: (-1) ** repeat]
    ]
    done: list[Trial] = []
    finished = True
    with tempfile.TemporaryDirectory(prefix="speed-") as name:
        scratch = Path(name)
        longest = {Inputs(case, scratch): given.rounds or case.rounds for case, _ in pairs}
        _apart("preparation", "prepare", longest)
        races = {each.case: _tuned(each, given.smoke) for each in longest if each.case.race}
        try:
            for number, (launch, case, system) in enumerate(order, 1):
                label = f"{number}-{case.name}-{system.name}"
                rounds = case.rounds if case.race else given.rounds or system.rounds(case)
                trial = Trial(Inputs(case, scratch), rounds, system.options, scratch / label)
                if tuned := races.get(case):
                    settings = tuned[system.module]["AFL"]["settings"] if system.is_peer else None
                    trial = replace(trial, optimum=tuned["optimum"], settings=settings)
                trial.folder.mkdir()
                found = measure(system, trial, launch, out / "logs" / f"{label}.log", given)
                if isinstance(found, Failure):
                    results.failures.append(found)
                else:
                    results.measurements.append(found)
                    done.append(trial)
                news = f"{case.name} {system.name}: {_news(found)}"
                print(f"[{number}/{len(order)}] {news}", file=sys.stderr)
                _save(results, out)
        except KeyboardInterrupt:
            finished = False
        agreements = _apart("agreement", "judge", done)
    for measurement, agreement in zip(results.measurements, agreements, strict=True):
        measurement.agreement = agreement
    return finished


def _tuned(inputs: Inputs, smoke: bool) -> dict[str, Any]:
    tuned = json.loads(TUNED.read_text())[inputs.case.name]
    if smoke:
        return tuned | {"optimum": _apart("preparation", "optimum", inputs)}
    if tuned["digest"] != inputs.digest():
        sys.exit(f"{TUNED} is for other rows than {inputs.case.name} now has. Run tuning.py.")
    return tuned


def _news(found: Measurement | Failure) -> str:
    if isinstance(found, Failure):
        return found.cause
    news = f"{found.seconds * 1e3:.1f} ms a round, up in {found.start_seconds:.1f} s"
    if found.gap is None:
        return news
    return f"{news}, gap {found.gap:.2%} after {found.rounds} rounds and {found.end_seconds:.1f} s"


def _apart(module: str, function: str, *arguments: Any) -> Any:
    """Call a function in another process.

    If this one held torch, it would share those pages with the systems and lower their PSS.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_call, module, function, *arguments).result()


def _call(module: str, function: str, *arguments: Any) -> Any:
    return getattr(import_module(module), function)(*arguments)


def _save(results: Results, out: Path) -> None:
    (out / "results.json").write_text(json.dumps(asdict(results), indent=1) + "\n")


def _load(file: Path) -> Results:
    try:
        return Results.from_json(json.loads(file.read_text()))
    except (OSError, ValueError, KeyError, TypeError) as error:
        sys.exit(f"{file} is not a results.json of this benchmark: {error!r}")


if __name__ == "__main__":
    sys.exit(main())
