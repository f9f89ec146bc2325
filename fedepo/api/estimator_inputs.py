"""Reads an estimator's X, y and clients. Unlike a file's columns, they have types to go by."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils.validation import check_array, column_or_1d

from fedepo.arrays import Array, Floats, Indices
from fedepo.data.base import Impute
from fedepo.data.files import natural_order
from fedepo.data.groups import group_ids
from fedepo.data.limits import room_for
from fedepo.data.tables.encoding import Columns, Names
from fedepo.data.tables.notation import MISSING, NO_NUMBER
from fedepo.data.tables.reading import Reading
from fedepo.data.tables.typed import read_frame
from fedepo.data.tables.values import FEW, Column
from fedepo.errors import InputError

#: For each column its categories, or its mean and deviation.
Encoding = Sequence[Mapping[str, Any]]

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_TIMES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
#: Whoever made the frame has marked its blanks, so a "NA" that is left is a name.
_READING = Reading(not_missing=tuple(MISSING))


def as_frame(X: Any) -> pd.DataFrame:
    """X with its columns' names as text, or their positions if the names do not tell them apart."""
    if not isinstance(X, pd.DataFrame):
        # NumPy would make text of a list's numbers if it has any words.
        dtype = object if isinstance(X, list | tuple) else None
        X = check_array(X, accept_sparse=True, dtype=dtype, ensure_all_finite=False, input_name="X")
        if issparse(X):
            room_for(X.shape[0] * X.shape[1], "float64", "X, made dense,", "Use fewer features.")
            X = X.toarray()
        X = pd.DataFrame(X)
    if X.empty:
        raise InputError(f"X should have rows and columns, but has shape {X.shape}.")
    names = X.columns.map(str)
    return X.set_axis(names if names.is_unique else list(map(str, range(len(names)))), axis=1)


def fit_encoding(frame: pd.DataFrame, impute: Impute) -> tuple[Floats, Encoding]:
    """The model's inputs, and how to make them of new rows."""
    columns = Columns({name: _feature(series) for name, series in frame.items()})
    rows = np.arange(len(frame))
    inputs, _, saved, _ = columns.encode(rows, rows[:0], "float64", impute)
    assert saved is not None
    if not inputs.shape[1]:
        raise InputError("X has no column to learn from: each is blank or an identifier.")
    return inputs, saved["columns"]


def encode(frame: pd.DataFrame, encoding: Encoding) -> Floats:
    """Columns are matched by position, and read as what they were in training."""
    values = {
        each["name"]: _text(series).names() if "categories" in each else _numbers(series)
        for each, (_, series) in zip(encoding, frame.items(), strict=True)
    }
    return Columns(values).apply(encoding, np.arange(len(frame)), "float64")[0]


def read_labels(y: Any, rows: int) -> Array:
    # Left to itself, scikit-learn makes floats of pandas' nullable integers and booleans.
    labels = column_or_1d(y.to_numpy() if hasattr(y, "to_numpy") else y, warn=True)
    _check_one_a_row("y", pd.isna(labels), rows)
    if labels.dtype == object:
        labels = pd.Series(labels).infer_objects().to_numpy()
    return check_array(labels, dtype=None, ensure_2d=False, input_name="y")


def rows_by_client(clients: Any, rows: int) -> dict[str, Indices]:
    """In the natural order of the clients' names."""
    if clients is None:
        return {"all": np.arange(rows)}
    wrong = "clients should hold one label for each row of X, as a column of the table does"
    positional = isinstance(clients, list | tuple | range) or getattr(clients, "ndim", 0) == 1
    if not positional:
        shape = f" of shape {clients.shape}" if hasattr(clients, "shape") else ""
        raise InputError(f"{wrong}, but is a {type(clients).__name__}{shape}.")
    try:
        listed = clients.tolist() if hasattr(clients, "tolist") else list(clients)
        codes, labels = pd.factorize(pd.Series(listed, dtype=object))
    except TypeError as error:
        raise InputError(f"{wrong}: {error}.") from None
    names = [str(label) for label in labels]
    _check_one_a_row(
        "clients", np.array([not name.strip() for name in names] + [True])[codes], rows
    )
    if len(set(names)) < len(names):
        raise InputError('clients has two labels that read the same, such as 1 and "1".')
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(sorted(zip(names, parts, strict=True), key=lambda pair: natural_order(pair[0])))


def read_groups(given: Any, rows: int) -> Array:
    """Rows × columns, matched to X by position."""
    table = np.asarray(given, dtype=object)
    if table.ndim not in (1, 2) or len(table) != rows or not table.size:
        raise InputError(
            f"sensitive_features is a {type(given).__name__} of shape {table.shape}, but X has "
            f"{rows:,} rows. Give one value for each row, or several columns for intersections."
        )
    table = table.reshape(rows, -1)
    names = getattr(given, "columns", [getattr(given, "name", None) or 0])
    names = names if len(set(names)) == table.shape[1] else range(table.shape[1])
    try:
        group_ids(dict(zip(map(str, names), table.T, strict=True)), "sensitive_features")
    except TypeError as error:
        raise InputError(f"sensitive_features should hold text or numbers: {error}.") from None
    return table


def _check_one_a_row(key: str, blank: Array, rows: int) -> None:
    if len(blank) != rows:
        raise InputError(f"{key} has {len(blank):,} entries, but X has {rows:,} rows.")
    if blank.any():
        raise InputError(
            f"{key} is blank (None, NaN or empty) in {blank.sum():,} of {rows:,} rows, first at "
            f"position {blank.argmax()}. Fill those rows in, or drop them."
        )


def _feature(series: pd.Series) -> Floats | Names:
    kind, place = pd.api.types.infer_dtype(series), f'X: column "{series.name}"'
    if kind in _NUMBERS:
        return _numbers(series)
    if kind in _TIMES or kind == "complex":
        raise InputError(
            f"{place} holds {series.dtype} values. Make them real numbers, or drop it."
        )
    column = _text(series)
    distinct, cells = column.variety()
    if kind != "categorical" and distinct > FEW:
        way_out = 'If it holds categories, give it the dtype "category".'
        if column.is_numeric() and not column.has_leading_zeros():
            numbers = _numbers(series, way_out)
            warnings.warn(f"{place} is text, but is read as numbers. {way_out}", stacklevel=2)
            return numbers
        if distinct > 0.9 * cells:
            warnings.warn(
                f"{place} looks like an identifier, with {distinct:,} values in {cells:,} rows, "
                f"and is left out. {way_out}",
                stacklevel=2,
            )
            return Names(np.full(len(series), -1), [])
    return column.names()


def _text(series: pd.Series) -> Column:
    frame = series.astype("string").reset_index(drop=True).to_frame()
    return Column(read_frame(frame, _READING), 0, _READING)


def _numbers(series: pd.Series, way_out: str = "") -> Floats:
    place = f'X: column "{series.name}"'
    if series.dtype.kind in "cmM":
        raise InputError(f"{place} should hold real numbers, but holds {series.dtype} values.")
    if series.dtype.kind not in "biuf":
        blank = series.isna() | series.astype("string").str.strip().isin([*MISSING, *NO_NUMBER])
        series = series.astype(object).mask(blank)
    try:
        numbers = series.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else InputError  # as in scikit-learn
        raise kind(f"{place} should hold numbers or blanks: {error}. {way_out}".strip()) from None
    if np.isinf(numbers).any():
        raise InputError(
            f"{place} holds infinity at position {np.isinf(numbers).argmax()}. "
            "Correct it, or make it NaN."
        )
    return numbers
