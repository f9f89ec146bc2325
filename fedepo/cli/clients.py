"""The table of a run's clients, or of its groups."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.cells import cell_len
from rich.table import Table

from fedepo.cli.terminal import out, printable, say
from fedepo.engine.records import ClientResult
from fedepo.metrics.base import LOSS
from fedepo.metrics.counted import RATES
from fedepo.splits import TEST, TRAIN, VALIDATION

_MOST_ROWS = 20
#: Longer names are folded, if the figures need the room.
_NAME_WIDTH = 16
_GAP = 2
_SHARES = ("accuracy", "balanced-accuracy", *(rate.name for rate in RATES))


def show_clients(everyone: Sequence[ClientResult], metrics: Sequence[str], unit: str) -> None:
    """The metrics are of the test rows, or else the validation rows, or else the training rows.

    Columns that do not fit the terminal go on in another table, so that no figure is cut.
    """
    clients = list(everyone)
    if len(clients) > _MOST_ROWS:
        clients.sort(key=lambda client: -client.preference * (client.train_loss or 0))
        clients = clients[:_MOST_ROWS]
    names = [printable(client.name) for client in clients]
    columns = _columns(clients, everyone, metrics)
    room = out.width - _GAP - min(_NAME_WIDTH, max(map(cell_len, [unit, *names])))

    def width(titles: Iterable[str]) -> int:
        return sum(_GAP + max(map(cell_len, [*columns[t], *t.splitlines()])) for t in titles)

    if width(columns) > room:
        columns = {t.replace(" ", "\n").replace("-", "-\n"): own for t, own in columns.items()}
    parts: list[list[str]] = []
    for title in columns:
        if not parts or width([*parts[-1], title]) > room:
            parts.append([])
        parts[-1].append(title)
    for titles in parts:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        table.add_column(unit, overflow="fold")
        for title in titles:
            table.add_column(title, justify="right", no_wrap=True)
        for row in zip(names, *(columns[title] for title in titles), strict=True):
            table.add_row(*row)
        out.print(table)
    if len(clients) < len(everyone):
        say(
            f"The {_MOST_ROWS} worst of {len(everyone):,} {unit}s, by training loss.\n", style="dim"
        )


def _columns(
    clients: Sequence[ClientResult], everyone: Sequence[ClientResult], metrics: Sequence[str]
) -> dict[str, list[str]]:
    figures: dict[str, tuple[Sequence[float | None], str]] = {
        "size": ([client.train_size for client in clients], ",d"),
        "preference": ([client.preference for client in clients], ".4g"),
        "loss": ([client.train_loss for client in clients], "#.6g"),
        "weight": ([client.weight for client in clients], "#.4g"),
    }
    if all(client.preference == 1 for client in everyone):
        del figures["preference"]
    scored = {split for client in everyone for split in client.metrics}
    split = next((each for each in (TEST, VALIDATION) if each in scored), TRAIN)
    for name in metrics if split == TRAIN else [LOSS, *metrics]:
        figures[printable(f"{split} {name}")] = (
            [client.metrics.get(split, {}).get(name) for client in clients],
            ".1%" if name in _SHARES else "#.4g",
        )
    return {
        title: [_cell(value, form) for value in values]
        for title, (values, form) in figures.items()
        if any(value is not None for value in values)
    }


def _cell(value: float | None, form: str) -> str:
    if value is None:
        return "–"
    return format(value, ",.0f" if form == "#.4g" and 1e3 <= abs(value) < 1e7 else form)
