"""A torch module seen as one flat vector of trained parameters."""

import copy
from contextlib import suppress
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from fedepo.arrays import Array, Floats, vector_dtype
from fedepo.errors import InputError
from fedepo.objectives.worker import Buffers

#: "measure" lies between the other two: BatchNorm uses the batch's statistics, dropout is off.
Mode = Literal["train", "measure", "eval"]

WRITES_TO_ITSELF = (
    "the model changes its own parameters in its forward pass, as a max-norm constraint does, so "
    "a client's loss would depend on the clients before it. Apply the constraint to a copy of the "
    "weight inside forward, or normalise the layer's output."
)


def trained_parameters(module: nn.Module) -> list[nn.Parameter]:
    """The parameters in w, in order. A tied one counts once, and a frozen one not at all."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def vector_of(module: nn.Module) -> Floats:
    """The module's w, in its `vector_dtype`."""
    parts = [parameter.detach().reshape(-1) for parameter in trained_parameters(module)]
    w = torch.cat(parts).cpu().numpy()
    return w.astype(vector_dtype(w), copy=False)


def _copy(module: nn.Module) -> nn.Module:
    """A deep copy, whose frozen weights take no memory until either module writes to them."""
    frozen = {}
    for each in module.parameters():
        if type(each) is nn.Parameter and not each.requires_grad:
            with suppress(RuntimeError):  # memory that torch does not own, such as a mapped file
                frozen[id(each)] = nn.Parameter(torch._lazy_clone(each.data), requires_grad=False)
    return copy.deepcopy(module, frozen)


def with_vector(module: nn.Module, w: Floats, buffers: Buffers) -> nn.Module:
    """A copy of the module that holds `w` and `buffers`, in evaluation mode."""
    module = _copy(module)
    parameters = trained_parameters(module)
    parts = torch.tensor(w).split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.data.copy_(part.view_as(parameter))
        parameter.grad = None
    for name, value in buffers.items():
        _assign(module.get_buffer(name), value)
    return module.eval()


def _assign(buffer: Tensor, mean: Array) -> Tensor:
    return buffer.copy_(torch.tensor(mean if buffer.is_floating_point() else np.round(mean)))


class Network:
    """A private copy of a module whose parameters are views of the one tensor `flat`.

    Layers in evaluation mode inside a module in training mode stay so: that is how BatchNorm is
    frozen. A module that is itself in evaluation mode trains as after `module.train()`.
    """

    def __init__(self, module: nn.Module, device: str) -> None:
        self.module = _copy(module).to(device)
        self.device = torch.device(device)
        self.parameters = trained_parameters(self.module)
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self.flat = torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters])
        self.dtype = self.flat[:0].cpu().numpy().dtype
        self.views = self.split(self.flat)
        for parameter, view in zip(self.parameters, self.views, strict=True):
            parameter.data = view
        self.initial_buffers = {name: each.clone() for name, each in self.module.named_buffers()}
        self.layers = dict(self.module.named_modules())
        self._frozen = [
            layer for layer in self.layers.values() if module.training and not layer.training
        ]
        self._buffers = self.initial_buffers
        self._mode: Mode | None = None
        self.norms: list[_NormBase] = []
        self.set_mode("train")
        #: The layers that normalise by statistics of the batch while training.
        self.norms = [
            layer
            for layer in self.layers.values()
            if isinstance(layer, _NormBase) and (layer.training or not layer.track_running_stats)
        ]
        for norm in self.norms:
            if isinstance(norm, _BatchNorm):
                norm.register_forward_pre_hook(self._choose_statistics)

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views of a flat vector, shaped like the parameters."""
        parts = vector.split(self._sizes)
        return [part.view_as(each) for part, each in zip(parts, self.parameters, strict=True)]

    def load(self, w: Floats) -> None:
        if self.device.type == "cpu":
            np.copyto(self.flat.numpy(), w)
        else:
            self.flat.copy_(torch.tensor(w))

    def check_holds(self, w: Floats) -> None:
        """Refuse a model whose forward pass has written to its parameters, or replaced them."""
        now = trained_parameters(self.module)
        bound = [each.data_ptr() for each in now] == [each.data_ptr() for each in self.views]
        flat, given = self.flat.cpu().numpy(), np.asarray(w, self.dtype)
        if not (bound and ((flat == given).all() or np.array_equal(flat, given, equal_nan=True))):
            raise InputError(WRITES_TO_ITSELF)

    def reset_buffers(self) -> None:
        """Undo what a forward pass did to the buffers, so that no client sees another's."""
        for name, value in self._buffers.items():
            owner, _, leaf = name.rpartition(".")
            # A new tensor, since a graph that is still kept may refer to the old one.
            setattr(self.layers[owner], leaf, value.clone())

    def set_mode(self, mode: Mode, buffers: Buffers | None = None) -> None:
        """Choose how the next passes run, and the buffers that each of them starts from."""
        if mode != self._mode:
            self._mode = mode
            self.module.train(mode == "train")
            for layer in self._frozen:
                layer.training = False
            for norm in self.norms:
                norm.training = mode != "eval"
        if buffers or self._buffers is not self.initial_buffers:
            given = {
                name: _assign(self.initial_buffers[name].clone(), value)
                for name, value in (buffers or {}).items()
            }
            self._buffers = self.initial_buffers | given if given else self.initial_buffers
            self.reset_buffers()

    def gradient(self, losses: Tensor, weights: Tensor, total: Tensor) -> None:
        """Add the gradient of weightsᵀlosses to `total`. The graph stays usable."""
        if not losses.requires_grad:  # these rows reached no trained parameter
            return
        # Passing the weights as `grad_outputs` would make torch import SymPy, a second's work.
        scalar = losses @ weights.to(losses)
        parts = torch.autograd.grad(scalar, self.parameters, retain_graph=True, allow_unused=True)
        for view, part in zip(self.split(total), parts, strict=True):
            if part is not None:
                view.add_(part)

    def _choose_statistics(self, norm: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        # One value per channel has no variance, so such a batch uses the stored statistics.
        norm.training = self._mode != "eval" and inputs[0].numel() > inputs[0].shape[1]
