"""`fedepo list`."""

from collections.abc import Mapping

from rich.table import Table

from fedepo.algorithms.registry import ALGORITHMS
from fedepo.cli.terminal import out
from fedepo.data.partitions import PARTITIONS
from fedepo.data.registry import SOURCES
from fedepo.objectives.anchors import FAMILIES
from fedepo.objectives.models import MODELS
from fedepo.runs.loading import shipped


def command() -> None:
    """Show the shipped scenarios, and the algorithms, data, partitions and models."""
    sections = {
        "Scenarios": {
            name: file.read_text("utf-8").lstrip("# ") for name, file in shipped().items()
        },
        "Algorithms (algorithm.name)": _docstrings(ALGORITHMS),
        "Data (data.source)": _docstrings({**SOURCES, **FAMILIES}),
        "Partitions (partition.kind)": _docstrings(PARTITIONS),
        "Models (model.kind)": _docstrings(MODELS),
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
