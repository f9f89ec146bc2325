"""Loads the model of a finished run, to use on new rows."""

import json
import math
import os
import shlex
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedepo.arrays import Array
from fedepo.errors import InputError, suggest
from fedepo.objectives.models import model_from_table
from fedepo.objectives.problem import PYTHON
from fedepo.runs.formats import MODEL, PREPROCESSING, SCENARIO, STUDY, SUMMARY
from fedepo.runs.toml import read_toml

if TYPE_CHECKING:
    from torch import nn

_BATCH_VALUES = 2**18


@dataclass(frozen=True)
class TrainedModel:
    """A run's model together with its preprocessing.

    New rows of a table are a file or a pandas data frame with the feature columns, in any order.
    For other data they are an array of raw samples, such as pixels from 0 to 255. Of a run that
    was given in Python, only `model` is of use: fedepo does not know how its rows were prepared.
    """

    #: The trained module, in evaluation mode. It is on the CPU, unless you gave one that is not.
    model: "nn.Module"
    #: The name of each output. None for regression, and for a run that was given in Python.
    classes: tuple[str, ...] | None
    _preprocessing: Mapping[str, Any] = field(repr=False)
    #: One sample as the module takes it.
    _shape: tuple[int, ...] = field(repr=False)
    _dtype: str = field(repr=False)

    def encode(self, rows: Any) -> Array:
        """The module's inputs. Missing values and unknown categories draw a warning."""
        if self._preprocessing["kind"] == PYTHON:
            raise InputError(
                "this run was given in Python, so fedepo does not know how its rows were prepared. "
                "Prepare yours in the same way, and call .model on them."
            )
        if self._preprocessing["kind"] == "table":
            from fedepo.data.tables.new_rows import encode_rows

            inputs, notes = encode_rows(rows, self._preprocessing, self._dtype)
            for note in notes:
                warnings.warn(note, stacklevel=2)
            return inputs
        try:
            samples = np.asarray(rows, dtype=float)
        except (TypeError, ValueError):
            raise InputError("rows should be an array of numbers for this model.") from None
        given = [size for size in samples.shape[1:] if size > 1]
        whole = [size for size in self._preprocessing["shape"] if size > 1]
        if not samples.ndim or given not in (whole, [math.prod(whole)]):
            raise InputError(
                f"rows has shape {samples.shape}, but should be samples of shape "
                f"{tuple(self._preprocessing['shape'])}, one after another."
            )
        if not np.isfinite(samples).all():
            raise InputError("rows holds NaN or infinity. Impute or drop those samples.")
        scaled = np.divide(samples, self._preprocessing["divisor"], dtype=self._dtype)
        return np.asarray(scaled).reshape(-1, *self._shape)

    def predict(self, rows: Any) -> Array:
        """For each row, the name of its likeliest class, or its predicted number."""
        outputs = self._outputs(rows)
        return outputs[:, 0] if self.classes is None else np.array(self.classes)[outputs.argmax(1)]

    def probabilities(self, rows: Any) -> Array:
        """For each row, the probability of each of `classes`."""
        from scipy.special import softmax

        if self.classes is None and self._preprocessing["kind"] != PYTHON:
            raise InputError("a regression model gives no probabilities. Use predict.")
        return np.asarray(softmax(self._outputs(rows), axis=1))

    def _outputs(self, rows: Any) -> Array:
        import torch

        device = next(self.model.parameters()).device
        size = max(1, _BATCH_VALUES // math.prod(self._shape))
        with torch.no_grad():
            batches = torch.from_numpy(self.encode(rows)).split(size)
            outputs = torch.cat([self.model(batch.to(device)).cpu() for batch in batches])
        return outputs.numpy() if outputs.ndim > 1 else outputs.numpy()[:, None]


def load(
    run: str | os.PathLike[str], model: "nn.Module | None" = None, *, client: str | None = None
) -> TrainedModel:
    """The model in a run's folder. The training data is not needed.

    Args:
        run: The folder of a finished run.
        model: A module that is built like the trained one. It is filled in place, and put in
            evaluation mode. A run that was given in Python needs it. Without it, a `model.kind`
            of the form `module:factory` is imported, so load only runs that you trust.
        client: The name of a client, for its personal model in a run of `Ditto`. Without it you
            get the global model, which that run's figures do not describe.
    """
    import torch

    from fedepo.runs.model_file import fill

    folder = Path(run)
    summary = _read_json(folder / SUMMARY)
    data = summary.get("data")
    scenario = read_toml(folder / SCENARIO)
    if not data or "model" not in scenario:
        raise InputError(f"{folder} is a run without a model. Its weights are in {MODEL}.")
    dtype = scenario["dtype"]
    index = None if client is None else _personal_index(summary, str(client), folder)
    if scenario["data"]["source"] == PYTHON:
        if model is None:
            raise InputError(
                f"{folder} holds a {scenario['model']['kind']} that was given in Python. Build "
                f'that module as for training, and call fedepo.load("{folder}", model=module).'
            )
        return TrainedModel(
            fill(model, folder / MODEL, None, index), None, {"kind": PYTHON}, (), dtype
        )
    recipe = model_from_table(scenario["model"], folder)
    shape, classes = tuple(data["sample_shape"]), data["classes"] and tuple(data["classes"])
    if model is None:
        with torch.random.fork_rng(devices=[]):
            model = recipe.build(shape, len(classes) if classes else 1)
    module = fill(model, folder / MODEL, getattr(torch, dtype), index)
    preprocessing = _read_json(folder / PREPROCESSING)
    preprocessing["shape"] = shape
    if preprocessing["kind"] == "table":
        source = scenario["data"]
        preprocessing["reading"] |= {key: source.get(key) for key in ("sheet", "header")}
        preprocessing["roles"] = [
            name
            for key in ("label", "client", "group")
            for name in np.atleast_1d(source.get(key, [])).tolist()
        ]
    given = (math.prod(shape),) if recipe.flat else shape
    return TrainedModel(module, classes, preprocessing, given, dtype)


def predictions_csv(folder: Path, table: Path, reading: Mapping[str, Any]) -> str:
    """A table's rows with a finished run's predictions. `reading` overrides the saved settings."""
    from fedepo.data.tables.annotated import annotated_csv
    from fedepo.data.tables.new_rows import read_file

    _require_finished_on_table(folder)
    trained = load(folder)
    trained._preprocessing["reading"].update(reading)
    cells = read_file(table, trained._preprocessing)
    if trained.classes is None:
        return annotated_csv(cells, {"prediction": trained.predict(cells).astype(str).tolist()})
    chances = trained.probabilities(cells)
    added = {"prediction": [trained.classes[index] for index in chances.argmax(1)]}
    for name, column in zip(trained.classes, chances.T, strict=True):
        added[f"probability_{name}"] = column.astype(str).tolist()
    return annotated_csv(cells, added)


def _personal_clients(summary: Mapping[str, Any]) -> list[str]:
    return [each["name"] for each in summary.get("clients", ()) if each.get("personal")]


def _personal_index(summary: Mapping[str, Any], client: str, folder: Path) -> int:
    if not (names := _personal_clients(summary)):
        raise InputError(f"the clients of {folder} all use one model. Leave out client.")
    if client not in names:
        raise InputError(f'{folder} has no client "{client}". {suggest(client, names)}')
    return names.index(client)


def _require_finished_on_table(folder: Path) -> None:
    if not (folder / SCENARIO).is_file():
        found = "holds a comparison, which keeps no model" if (folder / STUDY).exists() else ""
        raise InputError(
            f"{folder} {found or 'is not the folder of a run'}. Name the folder that `fedepo fit` "
            "or `fedepo run` saved, and then the table."
        )
    source = read_toml(folder / SCENARIO).get("data", {}).get("source")
    status = _read_json(folder / SUMMARY).get("status") if (folder / SUMMARY).exists() else None
    if status in (None, "interrupted"):
        raise InputError(
            f"the run in {folder} {'was interrupted' if status else 'has not finished'}. Unless it "
            f"is still going, finish it with: fedepo run {shlex.quote(str(folder / SCENARIO))} "
            f"--out {shlex.quote(str(folder))} --resume"
        )
    saved = folder / PREPROCESSING
    if source != "table" and not (saved.exists() and _read_json(saved).get("kind") == "table"):
        raise InputError(
            f'the run in {folder} is not of a table: its data.source is "{source}". '
            f"Use its model from Python, with fedepo.load or from {MODEL}."
        )
    if status == "diverged":
        warnings.warn(f"the run in {folder} diverged, so its model may be useless.", stacklevel=2)
    if _personal_clients(_read_json(folder / SUMMARY)):
        warnings.warn(
            f"these are the global model's predictions, but the figures of {folder} are those of "
            f'personal models. For one of them, call fedepo.load("{folder}", client=NAME).',
            stacklevel=2,
        )


def _read_json(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_bytes()))
    except OSError:
        raise InputError(
            f"{file.parent} has no {file.name}. Name the folder of a finished run."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{file} is damaged ({error}). Restore it, or run again.") from None
