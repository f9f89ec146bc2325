"""Joins the files of a `table` source into one pool of rows."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from fedepo.arrays import Array, Floats
from fedepo.data.base import Pool
from fedepo.data.limits import within
from fedepo.data.tables.cells import Cells, stacked
from fedepo.data.tables.encoding import Columns, Names
from fedepo.data.tables.features import AS_CATEGORIES, feature_of, warn_if_alike, warn_if_mixed
from fedepo.data.tables.files import TableFile
from fedepo.data.tables.formats import check_rows, read_cells
from fedepo.data.tables.notation import TOTAL, bare
from fedepo.data.tables.reading import key_of, words
from fedepo.data.tables.settings import TableSettings
from fedepo.data.tables.values import FEW, Column
from fedepo.errors import InputError, NotOnActorsError, listing, suggest
from fedepo.peers import ALONE, Peers

_CODE = re.compile("[A-Z]{2,5}")


def assemble(table: TableSettings, files: Sequence[TableFile], peers: Peers = ALONE) -> Pool:
    """The `files` are all, in their order; or those of some clients, if `peers` have the others."""
    cells = _read(table, files, peers)
    categorical = {key_of(name) for name in words(table.categorical)}
    label = Column(cells, 0, table, peers)
    labels, merged = _labels(label, table, key_of(table.label) in categorical)
    del label  # with its caches, which are as long as the table
    unlabelled = labels.codes < 0 if isinstance(labels, Names) else np.isnan(labels)
    owners = _owners_by_file(cells, files)
    if table.client is not None:
        owners = _owners(Column(cells, 1, table), table)
    unowned = np.zeros(len(cells), bool) if owners is None else owners.codes < 0
    kept = np.flatnonzero(~unlabelled & ~unowned)
    dropped = _dropped(cells, files, peers, unlabelled, unowned & ~unlabelled)
    notes = [*cells.notes, *merged, *dropped]
    if not peers.any(len(kept)):
        raise InputError(f"data.path: no row is left. {' '.join(notes)}")
    if owners is not None:
        everyone, owners = owners.names, _of_rows(owners, kept, ALONE)
        if lost := sorted(set(everyone) - set(owners.names)):
            if peers.spread:
                raise NotOnActorsError(f"client {listing(lost)} is left out. Remove its file.")
            warnings.warn(f"client {listing(lost)} has no row with a label.", stacklevel=2)
    labels = _of_rows(labels, kept, peers) if isinstance(labels, Names) else labels[kept]
    cells = cells.take(kept)

    def feature(position: int, peers: Peers) -> Floats | Names | None:
        column = Column(cells, position, table, peers)
        return feature_of(column, table.features is not None, key_of(column.name) in categorical)

    positions = range(len(table.roles), len(cells.names))
    features = {
        cells.names[position]: found
        for position, found in zip(positions, peers.map(feature, positions), strict=True)
        if found is not None
    }
    if not features:
        raise InputError(f"{cells.origins[0].name}: no column is left to use as a feature.")
    saved = {key: getattr(table, key) for key in ("missing", "not_missing", "decimal", "encoding")}
    clients = None if owners is None else owners.codes
    return Pool(
        Columns(features, saved, table.impute_categories, peers, clients),
        labels.codes if isinstance(labels, Names) else labels,
        labels.names if isinstance(labels, Names) else None,
        splits=np.array([file.split for file in files])[cells.files],
        owners=clients,
        clients=() if owners is None else owners.names,
        notes=notes,
        groups=_groups(cells, table, peers),
        peers=peers,
    )


def _read(table: TableSettings, files: Sequence[TableFile], peers: Peers) -> Cells:
    """The columns of `table.roles`, and then the features."""
    wanted = table.roles | dict.fromkeys(words(table.features or ()), "data.features")
    ignored = {key_of(name) for name in words(table.ignore)}
    parts: list[Cells] = []
    seen: set[str] = set()
    rows = 0
    if len(files) > 1:
        check_rows([file.path for file in files])
    for file in files:
        part = read_cells(file.path, list(wanted), table, file.name)
        if table.features is None:
            if not parts:
                first, header = peers.reduce(itemgetter(0), (file.name, part.names))
                known = ignored | {key_of(name) for name in wanted}
                features = [name for name in header if key_of(name) not in known]
                wanted |= dict.fromkeys(features, f"a feature, since {first} has it")
                known |= {key_of(name) for name in features}
            if others := [name for name in part.names if key_of(name) not in known]:
                part.positions(wanted)  # a misspelt column is better told as a missing one
                raise InputError(
                    f'{file.name} has a column "{others[0]}" that {first} lacks. '
                    "Put it in data.ignore."
                )
        parts.append(part.select(wanted))
        seen.update(part.names)
        rows += len(part)
        within("rows", rows, "data.path", "Use a sample of them.")
    seen = peers.union(seen)
    keys = {key_of(name) for name in seen}
    for setting in ("ignore", "categorical"):
        for name in words(getattr(table, setting)):
            if key_of(name) not in keys:
                raise InputError(
                    f'{files[0].path.name}: no column "{name}" (data.{setting}). '
                    + suggest(name, sorted(seen))
                )
    notes = peers.joined((file.place, part.notes) for file, part in zip(files, parts, strict=True))
    return replace(stacked(parts), notes=[note for _, own in sorted(notes) for note in own])


def _labels(
    column: Column, table: TableSettings, categorical: bool
) -> tuple[Floats | Names, list[str]]:
    """With a note if some spellings were merged."""
    if table.task == "regression":
        return column.numbers(', or set data.task = "classification"'), []
    if not categorical and column.is_numeric():
        return column.numbers(AS_CATEGORIES), []
    within("classes", column.variety()[0], f'column "{column.name}"', "Is data.label right?")
    if not categorical and column.is_quantities():
        column.numbers(". Write numbers without their unit" + AS_CATEGORIES)
    if not categorical:
        warn_if_mixed(column)
    found, notes = _merged(column.names()) if table.merge_labels else (column.names(), [])
    return _settled(column, found, table), notes


def _merged(labels: Names) -> tuple[Names, list[str]]:
    """Of the spellings that differ only by stray punctuation, the shortest stands for all."""
    shortest = {bare(name): name for name in sorted(labels.names, key=len, reverse=True)}
    meant = {name: shortest[bare(name)] for name in labels.names}
    names = [name for name in labels.names if meant[name] == name]
    if not (strays := [name for name in labels.names if meant[name] != name]):
        return labels, []
    places = {name: place for place, name in enumerate(names)}
    codes = np.array([*(places[name] for name in meant.values()), -1])[labels.codes]
    return Names(codes, names), [
        f"labels with stray punctuation: {listing(strays)} read as "
        f"{listing([meant[name] for name in strays])}. To keep them apart, set "
        "data.merge_labels = false."
    ]


def _owners(column: Column, table: TableSettings) -> Names:
    within("clients", column.variety()[0], f'column "{column.name}"', "Is data.client right?")
    found = _settled(column, column.names(), table)
    if totals := [name for name in found.names if TOTAL.fullmatch(name)]:
        warnings.warn(
            f'column "{column.name}" has {listing(totals)}, which is taken for a client. '
            "If those rows sum up others, delete them or put the word in data.missing.",
            stacklevel=2,
        )
    return found


def _groups(cells: Cells, table: TableSettings, peers: Peers) -> dict[str, Array]:
    groups = {}
    for position in cells.positions(dict.fromkeys(table.group_columns, "data.group")):
        column = Column(cells, position, table, peers)
        found = column.written_names()
        warn_if_alike(column.name, found)
        groups[column.name] = found.text()
    return groups


def _settled(column: Column, found: Names, table: TableSettings) -> Names:
    """Names that decide whether a row is kept. Beside "EU", "NA" may well be North America."""
    warn_if_alike(column.name, found)
    if len(found.names) > max(FEW, 0.9 * column.peers.sum(len(found.codes))):
        warnings.warn(
            f'column "{column.name}" looks like an identifier: nearly every row has its own value.',
            stacklevel=2,
        )
    told = "NA" in (*words(table.missing), *words(table.not_missing))
    codes = [name for name in found.names if _CODE.fullmatch(name) and name not in ("YES", "NO")]
    if not told and 2 * len(codes) > len(found.names) and len(rows := column.rows_with("NA")):
        column.refuse(
            rows[0],
            f'may be a name like "{codes[0]}", or a missing value. '
            "Put it in data.not_missing or in data.missing.",
        )
    return found


def _owners_by_file(cells: Cells, files: Sequence[TableFile]) -> Names | None:
    if not (clients := [file.client for file in files if file.client is not None]):
        return None
    places = {name: place for place, name in enumerate(dict.fromkeys(clients))}
    return Names(np.array([places[name] for name in clients])[cells.files], list(places))


def _of_rows(column: Names, rows: Array, peers: Peers) -> Names:
    codes = column.codes[rows]
    used = np.flatnonzero(peers.sum(np.bincount(codes, minlength=len(column.names))))
    return Names(np.searchsorted(used, codes), [column.names[code] for code in used.tolist()])


def _dropped(cells: Cells, files: Sequence[TableFile], peers: Peers, *reasons: Array) -> list[str]:
    notes = []
    for position, (what, rows) in enumerate(zip(("label", "client"), reasons, strict=True)):
        own = []
        if rows.any():
            row, column = int(np.argmax(rows)), cells.columns[position]
            assert column is not None
            cell = f'"{column[row]}" in {cells.place(row, cells.names[position])}'
            own.append((files[cells.files[row]].place, cell, int(rows.sum())))
        if found := peers.joined(own):
            notes.append(
                f"rows dropped for having no {what}: {sum(count for _, _, count in found):,} "
                f"(the first is {min(found)[1]})."
            )
    return notes
