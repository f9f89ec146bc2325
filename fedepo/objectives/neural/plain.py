"""Recognises modules that do just what their type says, so that facts about them are certain."""

from torch import nn


def is_plain(module: nn.Module) -> bool:
    """Whether no hook and no replaced method alters the module itself."""
    return not (
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in vars(module)
    )


def plain_layers(module: nn.Module) -> list[nn.Module] | None:
    """The layers in running order, with nested `Sequential`s opened. None if any is altered."""
    if not is_plain(module):
        return None
    if type(module) is not nn.Sequential:
        return [module]
    layers = []
    for child in module:
        if (inner := plain_layers(child)) is None:
            return None
        layers += inner
    return layers


def affine_layers(module: nn.Module) -> list[nn.Module] | None:
    """The module's layers, if it is for certain one `Linear` with nothing but reshaping."""
    layers = plain_layers(module) or []
    harmless = (nn.Flatten, nn.Identity)
    alone = [type(each) for each in layers if type(each) not in harmless] == [nn.Linear]
    return layers if alone else None
