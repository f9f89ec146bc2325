"""How the paper's experiments write tables and gaps."""

from collections.abc import Iterable, Sequence

from fedepo.studies.paper.optimum import ACCURACY


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def gap_text(gap: float) -> str:
    """A relative gap, with no more digits than the optimum is known to."""
    if gap < ACCURACY:
        return f"< {ACCURACY:.0e}"
    if gap < 1e-3:
        return f"{gap:.0e}"
    return f"{100 * gap:.2g} %" if gap < 0.1 else f"{100 * gap:,.0f} %"
