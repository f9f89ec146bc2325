"""`fedepo list`."""

from collections.abc import Mapping

from rich.table import Table

from fedepo.algorithms.registry import ALGORITHMS
from fedepo.cli.terminal import out
from fedepo.data.partitions import PARTITIONS
from fedepo.data.registry import SOURCES
from fedepo.metrics.builtin import METRICS
from fedepo.objectives.anchors import FAMILIES
from fedepo.objectives.models import MODELS
from fedepo.runs.loading import shipped


def command() -> None:
    """Show the names of scenarios, algorithms, data, models and metrics."""
    sections = {
        "Scenarios": {
            name: file.read_text("utf-8").lstrip("# ") for name, file in shipped().items()
        },
        "Algorithms (algorithm.name)": _docstrings(ALGORITHMS),
        "Data (data.source)": _docstrings({**SOURCES, **FAMILIES}),
        "Partitions (partition.kind)": _docstrings(PARTITIONS),
        "Models (model.kind)": _docstrings(MODELS),
        "Metrics (metrics)": {
            name: f"For {each.task}; {'higher' if each.higher_is_better else 'lower'} is better."
            for name, each in METRICS.items()
        },
    }
    width = max(len(name) for entries in sections.values() for name in entries)
    for title, entries in sections.items():
        table = Table(box=None, show_header=False)
        table.add_column(style="cyan", no_wrap=True, min_width=width)
        for name, text in entries.items():
            table.add_row(name, text.splitlines()[0].replace("`", ""))
        out.print(title, style="bold")
        out.print(table, "")


def _docstrings(kinds: Mapping[str, type]) -> dict[str, str]:
    return {name: kind.__doc__ or name for name, kind in kinds.items()}
