"""Joins the files of a `table` source into one pool of rows."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fedepo.arrays import Array, Floats
from fedepo.data.base import Pool
from fedepo.data.files import unpacked_name
from fedepo.data.limits import within
from fedepo.data.tables.cells import Cells, stacked
from fedepo.data.tables.encoding import Columns, Names
from fedepo.data.tables.features import AS_CATEGORIES, feature_of, warn_if_alike, warn_if_mixed
from fedepo.data.tables.formats import check_rows, read_cells
from fedepo.data.tables.notation import TOTAL, bare
from fedepo.data.tables.reading import key_of, words
from fedepo.data.tables.settings import TableSettings
from fedepo.data.tables.values import FEW, Column
from fedepo.errors import InputError, listing, suggest

_CODE = re.compile("[A-Z]{2,5}")


def assemble(
    table: TableSettings,
    train: Sequence[Path],
    test: Sequence[Path],
    by_file: bool,
    validation: Sequence[Path] = (),
) -> Pool:
    """With `by_file`, each file is a client."""
    cells = _read(table, [*train, *test, *validation])
    categorical = {key_of(name) for name in words(table.categorical)}
    labels, merged = _labels(Column(cells, 0, table), table, key_of(table.label) in categorical)
    unlabelled = labels.codes < 0 if isinstance(labels, Names) else np.isnan(labels)
    owners = _owners_by_file(cells, train, test, validation) if by_file else None
    if table.client is not None:
        owners = _owners(Column(cells, 1, table), table)
    unowned = np.zeros(len(cells), bool) if owners is None else owners.codes < 0
    kept = np.flatnonzero(~unlabelled & ~unowned)
    notes = [*cells.notes, *merged, *_dropped(cells, unlabelled, unowned & ~unlabelled)]
    if not len(kept):
        raise InputError(f"data.path: no row is left. {' '.join(notes)}")
    if owners is not None:
        everyone, owners = owners.names, _of_rows(owners, kept)
        if lost := sorted(set(everyone) - set(owners.names)):
            warnings.warn(f"client {listing(lost)} has no row with a label.", stacklevel=2)
    labels = _of_rows(labels, kept) if isinstance(labels, Names) else labels[kept]
    cells = cells.take(kept)

    features = {}
    for position in range(len(table.roles), len(cells.names)):
        column = Column(cells, position, table)
        found = feature_of(column, table.features is not None, key_of(column.name) in categorical)
        if found is not None:
            features[column.name] = found
    if not features:
        raise InputError(f"{cells.origins[0].name}: no column is left to use as a feature.")
    saved = ("missing", "not_missing", "decimal", "encoding")
    return Pool(
        Columns(features, {key: getattr(table, key) for key in saved}, table.impute_categories),
        labels.codes if isinstance(labels, Names) else labels,
        labels.names if isinstance(labels, Names) else None,
        splits=np.repeat(range(3), [len(train), len(test), len(validation)])[cells.files],
        owners=None if owners is None else owners.codes,
        clients=() if owners is None else owners.names,
        notes=notes,
        groups=_groups(cells, table),
    )


def _read(table: TableSettings, files: Sequence[Path]) -> Cells:
    """The columns of `table.roles`, and then the features."""
    wanted = table.roles | dict.fromkeys(words(table.features or ()), "data.features")
    ignored = {key_of(name) for name in words(table.ignore)}
    root = os.path.commonpath([file.absolute().parent for file in files])
    parts: list[Cells] = []
    seen: set[str] = set()
    rows = 0
    if len(files) > 1:
        check_rows(files)
    for file in files:
        part = read_cells(file, list(wanted), table, os.path.relpath(file, root))
        if table.features is None:
            known = ignored | {key_of(name) for name in wanted}
            others = [name for name in part.names if key_of(name) not in known]
            if not parts:
                wanted |= dict.fromkeys(others, f"a feature, since {part.origins[0].name} has it")
            elif others:
                part.positions(wanted)  # a misspelt column is better told as a missing one
                raise InputError(
                    f'{part.origins[0].name} has a column "{others[0]}" that '
                    f"{parts[0].origins[0].name} lacks. Put it in data.ignore."
                )
        parts.append(part.select(wanted))
        seen.update(part.names)
        rows += len(part)
        within("rows", rows, "data.path", "Use a sample of them.")
    keys = {key_of(name) for name in seen}
    for setting in ("ignore", "categorical"):
        for name in words(getattr(table, setting)):
            if key_of(name) not in keys:
                raise InputError(
                    f'{files[0].name}: no column "{name}" (data.{setting}). '
                    + suggest(name, sorted(seen))
                )
    return stacked(parts)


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


def _groups(cells: Cells, table: TableSettings) -> dict[str, Array]:
    groups = {}
    for position in cells.positions(dict.fromkeys(table.group_columns, "data.group")):
        column = Column(cells, position, table)
        found = column.written_names()
        warn_if_alike(column.name, found)
        groups[column.name] = found.text()
    return groups


def _settled(column: Column, found: Names, table: TableSettings) -> Names:
    """Names that decide whether a row is kept. Beside "EU", "NA" may well be North America."""
    warn_if_alike(column.name, found)
    if len(found.names) > max(FEW, 0.9 * len(found.codes)):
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


def _owners_by_file(
    cells: Cells, train: Sequence[Path], test: Sequence[Path], validation: Sequence[Path]
) -> Names:
    """A client is named after its file, or after its folder if the files have one name."""
    split = "train(ing)?|test" + "|val(id(ation)?)?|dev" * bool(validation)

    def stem(file: Path) -> str:
        name = Path(unpacked_name(file)).stem
        return (
            re.sub(f"(?i)[-_. ]({split})$|^({split})([-_. ]|$)", "", name)
            if test or validation
            else name
        )

    for naming in (stem, lambda file: file.parent.name):
        places = {naming(file): place for place, file in enumerate(train)}
        if len(places) == len(train) and all(places):
            break
    else:
        raise InputError(
            "data.path: each file is a client, but some files have the same name. Rename them, "
            "or name a column in data.client."
        )
    for file in (*test, *validation):
        if naming(file) not in places:
            kind = "test" if file in test else "validation"
            raise InputError(
                f"data.{kind}_path: {file.name} belongs to none of the clients "
                f"{listing(list(places))}. Name each {kind} file like its client's training file."
            )
    owners = np.array([places[naming(file)] for file in (*train, *test, *validation)])
    return Names(owners[cells.files], list(places))


def _of_rows(column: Names, rows: Array) -> Names:
    used, codes = np.unique(column.codes[rows], return_inverse=True)
    return Names(codes, [column.names[code] for code in used])


def _dropped(cells: Cells, *reasons: Array) -> list[str]:
    notes = []
    for position, (what, rows) in enumerate(zip(("label", "client"), reasons, strict=True)):
        if rows.any():
            row, column = int(np.argmax(rows)), cells.columns[position]
            assert column is not None
            notes.append(
                f"rows dropped for having no {what}: {rows.sum():,} (the first is "
                f'"{column[row]}" in {cells.place(row, cells.names[position])}).'
            )
    return notes
