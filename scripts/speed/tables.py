"""The results as Markdown."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from catalogue import SYSTEMS
from records import Measurement, Results
from targets import targets

_CASE_COLUMNS = (
    *("System", "ms per round", "Fastest to slowest round", "Start-up, s", "Memory, GB"),
    *("Rounds", "Final loss", "Loss − reference", "Drift", "Agrees"),
)


def markdown(results: Results) -> str:
    return "\n\n".join(_blocks(results)) + "\n"


def preamble(results: Results) -> str:
    lines = [f"- Command: `{results.command}`", f"- Hardware: {results.hardware}"]
    for environment, versions in results.versions.items():
        listed = ", ".join(f"{name} {version}" for name, version in versions.items())
        lines.append(f"- Environment of {environment}: {listed}")
    return "\n".join(lines)


def _blocks(results: Results) -> Iterator[str]:
    yield preamble(results)
    if results.smoke:
        yield "**This is a smoke test at a tiny size. Its figures mean nothing.**"
    for case in results.cases:
        launches = [results.launches(system, case.name) for system in SYSTEMS]
        if rows := [_system_row(each) for each in launches if each]:
            yield f"### {case.title}"
            yield _table(_CASE_COLUMNS, rows)
    if results.overheads:
        yield "### The local back end on the paper's problems"
        yield _overheads(results)
    if results.failures:
        yield "### Failures"
        yield "\n".join(
            f"- {each.system} on {each.case}: {each.cause}" for each in results.failures
        )
    yield "### Targets"
    yield from _targets(results)


def _system_row(launches: Sequence[Measurement]) -> list[str]:
    rounds = [seconds for each in launches for seconds in each.round_seconds]
    worst = max(launches, key=lambda each: (not each.agrees, each.agreement.drift))
    found = worst.agreement
    return [
        worst.system,
        _milliseconds(median(each.seconds for each in launches)),
        f"{_milliseconds(min(rounds))} to {_milliseconds(max(rounds))}",
        f"{median(each.start_seconds for each in launches):.1f}",
        f"{max(each.peak_bytes for each in launches) / 1e9:.2f}",
        str(worst.rounds),
        f"{found.loss:.6f}",
        f"{found.loss - found.reference_loss:.0e}",
        f"{found.drift:.0e}",
        _agrees(worst.agrees),
    ]


def _overheads(results: Results) -> str:
    columns = ("Family", "K", "fedepo, µs per round", "NumPy loop, µs per round", "Agrees")
    rows = (
        [
            each.family,
            str(each.clients),
            f"{each.fedepo_seconds * 1e6:.1f}",
            f"{each.loop_seconds * 1e6:.1f}",
            _agrees(each.agrees),
        ]
        for each in results.overheads
    )
    return _table(columns, rows)


def _targets(results: Results) -> Iterator[str]:
    every = list(targets(results))
    rows = [
        [
            each.name,
            f"{each.relation} {each.bound:g}",
            f"{each.figure.value:.2f}",
            "met" if each.met else "**missed**",
            each.figure.source,
        ]
        for each in every
        if each.figure
    ]
    if rows:
        yield _table(("Target", "Bound", "Measured", "Verdict", "From"), rows)
    if len(rows) < len(every):
        yield f"{len(every) - len(rows)} targets were not measured in this run."


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.{0 if seconds >= 0.1 else 1}f}"


def _agrees(holds: bool) -> str:
    return "yes" if holds else "**no**"


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *rows))
