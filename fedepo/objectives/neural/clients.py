"""The description of clients that share one torch model and each hold rows of data."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from fedepo.arrays import Array, Floats, Indices, digest
from fedepo.errors import InputError
from fedepo.metrics.base import Metric
from fedepo.metrics.builtin import ACCURACY
from fedepo.metrics.counted import RATES
from fedepo.objectives.clients import Clients
from fedepo.objectives.groups import Groups
from fedepo.objectives.linear import LinearForm
from fedepo.objectives.neural import ambient
from fedepo.objectives.neural.batches.batch import leaves
from fedepo.objectives.neural.batches.checks import check_groups_count
from fedepo.objectives.neural.batches.folds import Folds
from fedepo.objectives.neural.batches.store import Rows, rows_of
from fedepo.objectives.neural.gradients.forward import ChunkedForward
from fedepo.objectives.neural.grouped import GroupedWorker
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.model.flat import Network, trained_parameters, with_vector
from fedepo.objectives.neural.model.layers import affine_layers
from fedepo.objectives.neural.model.probe import ModelProfile, dry_run, probe
from fedepo.objectives.neural.scoring import has_two_classes
from fedepo.objectives.neural.worker import TorchWorker
from fedepo.objectives.worker import Buffers, Worker
from fedepo.randomness import Purpose, stream
from fedepo.splits import FOLDS, SPLITS, TRAIN, VALIDATION, hold_out

_TORCH_BYTES = 400 * 2**20
_MODELS_PER_ACTOR = 5


@dataclass
class TorchClients(Clients):
    """J_k(w) is the mean loss over client k's rows, plus (l2 / 2)·‖w‖²."""

    module: nn.Module
    criterion: Criterion
    l2: float
    names: Sequence[str]
    #: By split, the training rows first.
    data: Mapping[str, Rows]
    profile: ModelProfile
    #: Each client's index in the whole federation, from which its random numbers derive.
    ids: Indices
    metrics: Sequence[Metric] = ()
    groups: Groups | None = None
    rates: Sequence[Metric] = ()
    #: The caller's, for a model that makes tensors of its own.
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    has_rows = True

    @classmethod
    def of(
        cls,
        module: nn.Module,
        criterion: Criterion,
        l2: float,
        names: Sequence[str],
        data: Mapping[str, Rows],
    ) -> Self:
        """The whole federation, once the module has been tried on the data."""
        precision(module)
        with ambient.pinned(torch.get_default_dtype()):
            profile = probe(module, criterion, data[TRAIN], names)
        ids = np.arange(len(names))
        return cls(module, criterion, l2, names, data, profile, ids).with_metrics(())

    def __post_init__(self) -> None:
        self.sizes, self.splits = self.data[TRAIN].sizes, tuple(self.data)
        self.dtype = precision(self.module)
        self.layers = tuple(each.numel() for each in trained_parameters(self.module))
        self.parameters = sum(self.layers)
        model_bytes = self.parameters * np.dtype(self.dtype).itemsize
        self.actor_bytes = _TORCH_BYTES + _MODELS_PER_ACTOR * model_bytes
        self.noisy = self.profile.random or self.data[TRAIN].random
        self.read_only = not any(rows.lazy for rows in self.data.values())
        convex = self.criterion.convex and affine_layers(self.module) and not self.noisy
        self.convexity = self.l2 if convex else 0.0

    def subset(self, members: Indices) -> Self:
        data = {split: rows.subset(members) for split, rows in self.data.items()}
        groups = self.groups and self.groups.subset(
            members, {split: rows_of(rows.offsets, members) for split, rows in self.data.items()}
        )
        names = [self.names[member] for member in members]
        return replace(self, names=names, data=data, ids=self.ids[members], groups=groups)

    def with_groups(self, groups: Groups) -> Self:
        criterion = self.criterion
        if VALIDATION in self.data and VALIDATION not in groups.ids:
            raise InputError("validation_groups is missing. The validation rows need groups too.")
        if groups.optimised and not criterion.separable:
            if criterion.unreduced is None:
                raise InputError(
                    "groups need one loss per row, but this loss gives one for the whole batch. "
                    "Give one of torch's losses, or a callable that leaves the rows unreduced; or "
                    'set fair_to to "clients", which reports the groups without optimising them.'
                )
            criterion = criterion._replace(per_row=criterion.unreduced)
        if groups.optimised:
            check_groups_count(self.data[TRAIN], criterion, groups)
        with ambient.pinned(self.default_dtype):
            two = dry_run(
                partial(has_two_classes, self.module, criterion), self.data[TRAIN], self.names
            )
        return replace(self, criterion=criterion, groups=groups, rates=RATES if two else ())

    def fold_sizes(self, seed: int) -> tuple[Indices, Indices]:
        if not (self.groups and self.groups.optimised):
            return super().fold_sizes(seed)
        folds, ids = Folds(self.data, self.ids, seed, self.groups).dealt, self.groups.ids[TRAIN]
        count = len(self.groups.names)
        return np.bincount(ids[folds == 0], None, count), np.bincount(
            ids[folds < FOLDS], None, count
        )

    def split_sizes(self, split: str) -> Indices:
        return self.data[split].sizes if split in self.data else super().split_sizes(split)

    def table(self) -> tuple[list[Array], Array] | None:
        if not (rows := self.data[TRAIN]).in_place:
            return None
        batch = rows.take(slice(None))
        inputs = [each.numpy() for each in leaves(batch.inputs)]
        y = leaves(batch.targets)[0].numpy()
        flat = [x.reshape(len(x), -1) for x in inputs if x.ndim <= 2 and x.size]
        return (flat, y.reshape(-1)) if flat and y.size == len(y) else None

    def fingerprint(self) -> dict[str, str]:
        frozen = [each for each in self.module.parameters() if not each.requires_grad]
        dense = (
            each.detach().to_dense().contiguous() for each in (*frozen, *self.module.buffers())
        )
        as_bytes = (each.reshape(-1).view(torch.uint8).numpy() for each in dense)
        digests = super().fingerprint() | {"model's frozen weights": digest(as_bytes)}
        for split, words in SPLITS.items():
            digests[f"{words} data"] = self.data[split].fingerprint() if split in self.data else ""
        return digests | {"groups": self.groups.fingerprint() if self.groups else ""}

    def with_metrics(self, metrics: Sequence[Metric]) -> Self:
        """A classifier's accuracy is always among them."""
        predictor = self.criterion.predictor
        task = predictor and predictor.task
        for metric in metrics:
            needed = "classification" if metric.response == "predict_proba" else metric.task or task
            if task is None:
                raise InputError(
                    f'metrics: "{metric.name}" needs outputs that are one tensor, with a score '
                    "for each class or a number for each target."
                )
            if needed != task:
                raise InputError(
                    f'metrics: "{metric.name}" is for {needed}, but this model and its loss do '
                    f"{task}. Choose another metric, or another loss."
                )
        if task == "classification" and all(each.name != ACCURACY.name for each in metrics):
            metrics = (*metrics, ACCURACY)
        return replace(self, metrics=tuple(metrics))

    def unfused(self) -> Self:
        return replace(self, profile=self.profile._replace(mixes=True))

    def with_l2(self, l2: float) -> Self:
        return replace(self, l2=l2)

    def linear_form(self, most_parameters: int) -> LinearForm | None:
        loss, layers = self.criterion.closed_form, affine_layers(self.module) or []
        layer = next((each for each in layers if isinstance(each, nn.Linear)), None)
        if loss is None or layer is None or not all(p.requires_grad for p in layer.parameters()):
            return None
        form = LinearForm(loss, layer.in_features, layer.out_features, layer.bias is not None)
        if form.size > most_parameters or not self.read_only:
            return None
        for _, batch in (
            chunk
            for split in (TRAIN, VALIDATION)
            if self.split_sizes(split).any()
            for chunk in self.data[split].chunks()
        ):
            ignores = loss == "softmax" and (batch.targets < 0).any()
            if ignores or batch.tensors[0][0].numel() != form.features:
                return None
        return form

    def for_tuning(self, fraction: float, seed: int) -> Self:
        train, groups = self.data[TRAIN], self.groups
        labels = {split: groups.labels(split) for split in groups.ids} if groups else {}
        if VALIDATION in self.data:
            data = {TRAIN: train, VALIDATION: self.data[VALIDATION]}
        else:
            rows = np.arange(train.offsets[-1])
            generator = stream(seed, Purpose.VALIDATION_SPLIT)
            kept, held = hold_out(rows, train.owners(rows), fraction, generator)
            if groups:
                kept, held = np.union1d(kept, held[groups.spared[held]]), held[~groups.spared[held]]
                labels = {TRAIN: labels[TRAIN][kept], VALIDATION: labels[TRAIN][held]}
            data = {TRAIN: train.select(kept)} | (
                {VALIDATION: train.select(held)} if len(held) else {}
            )
        if groups:
            regrouped = Groups.of({split: labels[split] for split in data}, data[TRAIN].sizes)
            groups = replace(regrouped, optimised=groups.optimised)
        return replace(self, data=data, groups=groups)

    def model(self, w: Floats, buffers: Buffers) -> nn.Module:
        with ambient.pinned(self.default_dtype):
            return with_vector(self.module, w, buffers)

    def check_device(self, device: str) -> None:
        dtype = precision(self.module)
        try:
            torch.zeros(1, dtype=getattr(torch, dtype), device=device).cpu()
        except TypeError:  # as Apple's GPUs refuse float64
            raise InputError(
                f'engine.device "{device}" has no {dtype}. Make the model float32 (in a scenario, '
                'set dtype = "float32"), or use "cpu".'
            ) from None
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0].split(". ")[0]
            raise InputError(
                f'engine.device "{device}" is not available here ({cause}). Use "cpu".'
            ) from None

    @contextmanager
    def open(self, threads: int | None, device: str) -> Iterator[Worker]:
        before = torch.get_num_threads()
        # NumPy's idle BLAS threads spin, and would take the cores from torch.
        with threadpool_limits(1, "blas"), ambient.pinned(self.default_dtype):
            torch.set_num_threads(threads or before)
            try:
                network = Network(self.module, device)
                criterion = self.criterion
                if criterion.module is not None and device != "cpu":
                    criterion = copy.deepcopy(criterion)
                    assert criterion.module is not None
                    criterion.module.to(device)
                passes = ChunkedForward(network, criterion, self.profile, self.names, self.ids)
                data = {split: rows.load() for split, rows in self.data.items()}
                parts = self.module, passes, data, self.l2, self.metrics
                yield GroupedWorker(*parts, self.groups) if self.groups else TorchWorker(*parts)
            finally:
                torch.set_num_threads(before)


def precision(module: nn.Module) -> str:
    """The one dtype of the module's trained parameters, "float32" or "float64"."""
    dtypes = {str(each.dtype).removeprefix("torch.") for each in trained_parameters(module)}
    if not dtypes:
        raise InputError("the model has no trainable parameter.")
    if dtypes not in ({"float32"}, {"float64"}):
        found = " and ".join(sorted(dtypes))
        raise InputError(f"the model's parameters are {found}. Use all float32 or all float64.")
    return dtypes.pop()
