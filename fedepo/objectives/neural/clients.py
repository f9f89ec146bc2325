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
from torch.nn.parameter import is_lazy

from fedepo.arrays import Array, Floats, Indices, digest
from fedepo.errors import InputError
from fedepo.metrics.base import Metric
from fedepo.metrics.builtin import ACCURACY
from fedepo.metrics.counted import RATES
from fedepo.objectives.clients import TORCH_BYTES, Clients, Precision
from fedepo.objectives.groups import Groups
from fedepo.objectives.linear import LinearForm
from fedepo.objectives.neural import ambient
from fedepo.objectives.neural.affine import has_one_optimum, trained_layer
from fedepo.objectives.neural.batches.batch import leaves
from fedepo.objectives.neural.batches.checks import groups_that_count
from fedepo.objectives.neural.batches.folds import Folds
from fedepo.objectives.neural.batches.store import Rows, rows_of
from fedepo.objectives.neural.centered import intercept, shifted
from fedepo.objectives.neural.gradients.forward import ChunkedForward
from fedepo.objectives.neural.grouped import GroupedWorker
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.model.flat import Network, trained_parameters, vector_of, with_vector
from fedepo.objectives.neural.model.layers import affine_layers
from fedepo.objectives.neural.model.mixed_precision import check_bfloat16
from fedepo.objectives.neural.model.probe import ModelProfile, dry_run, probe
from fedepo.objectives.neural.scoring import has_two_classes
from fedepo.objectives.neural.worker import TorchWorker
from fedepo.objectives.worker import Buffers, Worker
from fedepo.randomness import Purpose, stream
from fedepo.splits import SPLITS, TRAIN, VALIDATION, hold_out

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
    #: What was taken from a regression's labels. Metrics and the returned model get it back.
    center: float = 0.0
    #: In place of the rows' own, if they were taken client by client.
    digests: Mapping[str, str] | None = None
    precision: Precision | None = None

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
        dtype_of(module)
        with ambient.pinned(torch.get_default_dtype()):
            profile = probe(module, criterion, data[TRAIN], names)
        ids = np.arange(len(names))
        return cls(module, criterion, l2, names, data, profile, ids).with_metrics(())

    def __post_init__(self) -> None:
        self.sizes, self.splits = self.data[TRAIN].sizes, tuple(self.data)
        self.dtype = dtype_of(self.module)
        self.layers = tuple(each.numel() for each in trained_parameters(self.module))
        self.actor_bytes, self.parameters = footprint(self.module)
        self.noisy = self.profile.random or self.data[TRAIN].random or self.precision is not None
        self.read_only = not any(rows.lazy for rows in self.data.values())
        convex = self.criterion.convex and affine_layers(self.module) and not self.noisy
        self.convexity = self.l2 if convex else 0.0
        layer, rows = trained_layer(self.module) if convex else None, int(self.sizes.sum())
        self.linear = bool(layer and (self.l2 or has_one_optimum(layer, self.criterion, rows)))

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
        changed = replace(self, criterion=criterion, groups=groups)
        if groups.optimised and (idle := sorted({*groups.names} - changed.groups_that_count())):
            raise InputError(
                f'group "{idle[0]}": every training row has an ignored label or a weight of 0, so '
                "it has no loss. Leave its rows out, or put them in another group."
            )
        return replace(changed, rates=RATES if self.has_two_classes() else ())

    def groups_that_count(self) -> set[str]:
        assert self.groups is not None
        return groups_that_count(self.data[TRAIN], self.criterion, self.groups)

    def has_two_classes(self) -> bool:
        attempt = partial(has_two_classes, self.module, self.criterion)
        with ambient.pinned(self.default_dtype):
            return dry_run(attempt, self.data[TRAIN], self.names)

    def fold_sizes(self, seed: int) -> tuple[Indices, Indices]:
        if not (self.groups and self.groups.optimised):
            return super().fold_sizes(seed)
        return Folds(self.data, self.ids, seed, self.groups).group_sizes()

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
        if self.digests is not None:
            return {**digests, **self.digests}
        for split, words in SPLITS.items():
            digests[f"{words} data"] = self.data[split].fingerprint() if split in self.data else ""
        return digests | {"groups": self.groups.fingerprint() if self.groups else ""}

    def with_metrics(self, metrics: Sequence[Metric]) -> Self:
        """A classifier's accuracy is always among them."""
        metrics = [shifted(each, self.center) for each in metrics] if self.center else metrics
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

    def with_precision(self, precision: Precision | None) -> Self:
        return replace(self, precision=precision)

    def linear_form(self, most_parameters: int) -> LinearForm | None:
        loss, layer = self.criterion.closed_form, trained_layer(self.module)
        if loss is None or layer is None:
            return None
        form = LinearForm(loss, layer.in_features, layer.out_features, layer.bias is not None)
        return form if form.size <= most_parameters and self._rows_suit(form) else None

    def _rows_suit(self, form: LinearForm) -> bool:
        if not self.read_only:
            return False
        for _, batch in (
            chunk
            for split in (TRAIN, VALIDATION)
            if self.split_sizes(split).any()
            for chunk in self.data[split].chunks()
        ):
            ignores = form.loss == "softmax" and (batch.targets < 0).any()
            if ignores or batch.tensors[0][0].numel() != form.features:
                return False
        return True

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

    def returned(self, w: Floats) -> Floats:
        return vector_of(self.model(w, {})) if self.center else w

    def model(self, w: Floats, buffers: Buffers) -> nn.Module:
        with ambient.pinned(self.default_dtype):
            module = with_vector(self.module, w, buffers)
        if self.center and (bias := intercept(module)) is not None:
            bias.data += self.center
        return module

    def check_device(self, device: str) -> None:
        dtype = dtype_of(self.module)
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
        if self.precision:
            check_bfloat16(device)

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
                passes = ChunkedForward(
                    network, criterion, self.profile, self.names, self.ids, self.precision
                )
                data = {split: rows.load() for split, rows in self.data.items()}
                parts = self.module, passes, data, self.l2, self.metrics
                yield GroupedWorker(*parts, self.groups) if self.groups else TorchWorker(*parts)
            finally:
                torch.set_num_threads(before)


def footprint(module: nn.Module) -> tuple[int, int]:
    """`Clients.actor_bytes` and `Clients.parameters`. Lazy layers do not count yet."""
    known = [each for each in trained_parameters(module) if not is_lazy(each)]
    model_bytes = sum(each.numel() * each.element_size() for each in known)
    return TORCH_BYTES + _MODELS_PER_ACTOR * model_bytes, sum(each.numel() for each in known)


def dtype_of(module: nn.Module) -> str:
    """The one dtype of the module's trained parameters, "float32" or "float64"."""
    dtypes = {str(each.dtype).removeprefix("torch.") for each in trained_parameters(module)}
    if not dtypes:
        raise InputError("the model has no trainable parameter.")
    if dtypes not in ({"float32"}, {"float64"}):
        found = " and ".join(sorted(dtypes))
        raise InputError(f"the model's parameters are {found}. Use all float32 or all float64.")
    return dtypes.pop()
