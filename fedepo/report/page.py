"""Writes `report.html`: one page that needs no other file, no script and no network."""

import base64
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

from fedepo.errors import RunError
from fedepo.objectives.problem import PYTHON
from fedepo.report.escaping import one_line
from fedepo.report.wording import count
from fedepo.runs.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"
FIGURES = "figures"


class Plot(NamedTuple):
    #: The name of its files.
    name: str
    title: str
    caption: str
    draw: Callable[[], "Figure"]


def write_page(
    folder: Path, template: str, plots: Sequence[Plot], formats: Sequence[str], **content: Any
) -> Path:
    """`formats` are those in which the figures are also saved, beside SVG."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["one_line"] = one_line
    environment.filters["prose"] = lambda text: one_line(text).replace(" %", "\N{NO-BREAK SPACE}%")
    images = {plot.name: (plot, _save(plot, folder / FIGURES, formats)) for plot in plots}
    page = environment.get_template(template).render(images=images, **content)
    write_atomically(folder / REPORT, page.encode(errors="backslashreplace"))
    return folder / REPORT


def label_plot(names: Sequence[str], data: Mapping[str, Any] | None, when: str = "") -> list[Plot]:
    """The plot of the partition, if the data has classes."""
    if not (data and data.get("label_counts")):
        return []
    from fedepo.report.distributions import label_mix

    caption = f"The labels of each client's training rows{when}."
    classes, counts = data["classes"], data["label_counts"]
    return [Plot("label-mix", "Label mix", caption, lambda: label_mix(names, classes, counts))]


def data_notes(data: Mapping[str, Any] | None) -> list[str]:
    return [f"Data: {note}" for note in data["notes"]] if data else []


def data_name(scenario: Mapping[str, Any]) -> str:
    data = scenario["data"]
    if data["source"] == PYTHON:
        return "your clients"
    is_file = data["source"] == "table" and isinstance(data["path"], str)
    return Path(data["path"]).name if is_file else data["source"]


def setting_words(scenario: Mapping[str, Any], clients: int, groups: int) -> list[str]:
    """A scenario in a few phrases."""
    words = [] if scenario["data"]["source"] == PYTHON else [data_name(scenario)]
    words.append(count(clients, "client"))
    if "clients_per_round" in scenario:
        words[-1] += f", {scenario['clients_per_round']:,} a round"
    if groups:
        words.append(count(groups, "group") + ", only reported" * (scenario["fair_to"] != "groups"))
    if "partition" in scenario:
        words.append(f"{scenario['partition']['kind']} partition")
    if "model" in scenario:
        words.append(f"{Path(scenario['model']['kind']).name} model")
    if "batch_size" in scenario:
        words.append(f"batches of {scenario['batch_size']:,}")
    if shrinkage := scenario.get("shrinkage"):
        words.append(f"shrinkage {float(shrinkage):g}")
    return words + ["generalize"] * scenario.get("generalize", False)


def _save(plot: Plot, folder: Path, formats: Sequence[str]) -> str:
    """Returns the SVG as a data address."""
    from fedepo.report.canvas import house_style, render

    with house_style():
        contents = render(plot.draw(), ["svg", *formats])
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {error.strerror}.") from None
    for form, content in contents.items():
        write_atomically(folder / f"{plot.name}.{form}", content)
    return "data:image/svg+xml;base64," + base64.b64encode(contents["svg"]).decode()
