"""The results as Markdown."""

import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from cases import GAP, SCALING, Case
from catalogue import SYSTEMS
from figures import FLOOR, FLOWER, LOCAL, MEMORY, MODEL, PFL, RAY, ROUND, START_UP, figure, ratio
from records import Agreement, Figure, Measurement, Results
from targets import targets

_HEADINGS = {
    ROUND: "Milliseconds a round",
    START_UP: "Seconds to the end of round 1",
    MEMORY: "Peak memory, GB",
    MODEL: f"Seconds to within {100 * GAP:g} % of the optimum",
}
_FORMATS = {START_UP: "{:.1f}", MEMORY: "{:.2f}", MODEL: "{:.1f}"}
_RATIOS = ((FLOWER, RAY), (PFL, RAY), (PFL, LOCAL))
_FAULTY = "†"
_UNCHECKED = Agreement(math.nan, math.nan, math.nan)
_CASE_COLUMNS = (
    *("System", "Launches", "ms per round", "Fastest to slowest round", "Start-up, s"),
    *("Memory, GB", "Rounds", "Final loss", "Loss − reference", "Drift", "Agrees"),
)


def markdown(results: Results) -> str:
    return "\n\n".join(_blocks(results)) + "\n"


def preamble(results: Results) -> str:
    lines = [f"- Command: `{results.command}`", f"- Hardware: {results.hardware}"]
    for environment, versions in results.versions.items():
        listed = ", ".join(f"{name} {version}" for name, version in versions.items())
        lines.append(f"- Environment of {environment}: {listed}")
    builds = {name: versions.get("torch") for name, versions in results.versions.items()}
    if len(set(builds.values())) > 1:
        listed = ", ".join(f"{name} {build}" for name, build in builds.items())
        lines.append(
            f"- **Warning: the builds of torch differ ({listed}).** That alone changes start-up "
            "and memory, and can change a round."
        )
    return "\n".join(lines)


def _blocks(results: Results) -> Iterator[str]:
    if results.smoke:
        yield "**This is a smoke test at a tiny size. Its figures mean nothing.**"
    yield from _summary(results)
    if faults := list(_faults(results)):
        yield f"{_FAULTY} These launches are left out of the figures:"
        yield "\n".join(faults)
    yield preamble(results)
    yield "### Targets"
    yield from _targets(results)
    for case in results.cases:
        launches = [results.launches(system, case.name) for system in SYSTEMS]
        if rows := [_system_row(results, case, each) for each in launches if each]:
            yield f"### {case.title}"
            yield _table((*_CASE_COLUMNS, *["To the model, s"] * case.race), rows)
    if results.overheads:
        yield "### The local back end on the paper's problems"
        yield _overheads(results)


def _summary(results: Results) -> Iterator[str]:
    cases = [case for case in results.cases if case.name not in {each.name for each in SCALING}]
    rows = []
    for quantity, heading in _HEADINGS.items():
        if section := [row for row in _section(results, cases, quantity) if any(row[1:])]:
            rows += [[f"**{heading}**", *[""] * len(cases)], *section]
    if rows:
        yield _table(["", *(f"`{case.name}`" for case in cases)], rows, numbers=True)
        yield (
            f"Launches of each: {results.repeats}. A figure is their median, for the set-up that "
            "does best in it. A ratio is the median of the launches' own ratios (lowest–highest)."
        )


def _section(results: Results, cases: Sequence[Case], quantity: str) -> Iterator[list[str]]:
    def of(contender: str, case: Case) -> Figure | None:
        wanted = case.race or quantity != MODEL
        return figure(results, contender, case.name, quantity) if wanted else None

    for name in (RAY, LOCAL, FLOWER, PFL, *[FLOOR] * (quantity == ROUND)):
        yield [name, *(_cell(results, case, quantity, of(name, case)) for case in cases)]
    for above, below in _RATIOS:
        found = (ratio(of(above, case), of(below, case), results.cap) for case in cases)
        yield [f"*{above} / {below}*", *map(_spread, found)]


def _cell(results: Results, case: Case, quantity: str, found: Figure | None) -> str:
    if found is None or not found.values:
        return _spread(found)
    if quantity == MODEL:
        sound = [each for each in results.launches(found.source, case.name) if each.agrees]
        text = _to_the_model(sound, results.cap)
    elif quantity == ROUND:
        text = _milliseconds(found.median / 1e3)
    else:
        text = _FORMATS[quantity].format(found.median)
    return text + _FAULTY * (not found.whole)


def _to_the_model(launches: Sequence[Measurement], cap: float) -> str:
    seconds = median(each.seconds_to_model(cap) for each in launches)
    rounds = f"{median(each.rounds for each in launches):,.0f} rounds"
    if math.isfinite(seconds):
        return f"{seconds:.1f} ({rounds})"
    return f"over {cap:g} (gap {100 * median(each.gap for each in launches):.1f} %, {rounds})"


def _spread(found: Figure | None) -> str:
    """The median with its range."""
    if found is None:
        return ""
    if not found.values or found.bound == "unknown":
        text = "unknown" if found.values else "failed"
    else:
        places, values = 0 if found.median >= 20 else 1 if found.median >= 5 else 2, found.values
        text = f"{found.bound} {found.median:.{places}f}".lstrip()
        if len(values) > 1:
            text += f" ({min(values.values()):.{places}f}–{max(values.values()):.{places}f})"
    return text + _FAULTY * (not found.whole)


def _faults(results: Results) -> Iterator[str]:
    causes = [(each, each.cause) for each in results.failures] + [
        (each, "reached another model" if each.agreement else "was not checked")
        for each in results.measurements
        if not each.agrees
    ]
    for each, cause in causes:
        yield f"- {each.system} on {each.case}, launch {each.launch}: {cause}"


def _system_row(results: Results, case: Case, launches: Sequence[Measurement]) -> list[str]:
    rounds = [seconds for each in launches for seconds in each.round_seconds]
    worst = max(launches, key=lambda each: (not each.agrees, (each.agreement or _UNCHECKED).drift))
    found = worst.agreement or _UNCHECKED
    return [
        worst.system,
        f"{len(launches)} of {results.repeats}",
        _milliseconds(median(each.seconds for each in launches)),
        f"{_milliseconds(min(rounds))} to {_milliseconds(max(rounds))}",
        f"{median(each.start_seconds for each in launches):.1f}",
        f"{median(each.peak_bytes for each in launches) / 1e9:.2f}",
        str(worst.rounds),
        f"{found.loss:.6f}",
        f"{found.loss - found.reference_loss:.0e}",
        f"{found.drift:.0e}",
        _agrees(worst.agrees),
        *([_to_the_model(launches, results.cap)] if case.race else []),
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
            _spread(each.figure),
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


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]], numbers: bool = False) -> str:
    rule = ["---", *["---:" if numbers else "---"] * (len(columns) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (columns, rule, *rows))
