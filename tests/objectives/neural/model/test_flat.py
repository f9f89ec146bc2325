import torch
from torch import nn

from fedepo.objectives.neural.model.flat import Network, vector_of, with_vector


def half_frozen():
    return nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 1))


def test_copies_share_frozen_weights_through_a_pass():
    module = half_frozen()
    for other in (Network(module, "cpu").module, with_vector(module, vector_of(module), {})):
        other(torch.ones(2, 3)).sum().backward()
        assert torch._C._data_address(other[0].weight) == torch._C._data_address(module[0].weight)


def test_a_copy_that_merges_an_adapter_leaves_the_original():
    module = half_frozen()
    before = module[0].weight.clone()
    Network(module, "cpu").module[0].weight.data += 1
    assert torch.equal(module[0].weight, before)


def test_frozen_weights_in_foreign_memory_are_copied():
    module = half_frozen()
    module[0].weight.data = torch.from_numpy(torch.eye(3).numpy())
    assert torch.equal(Network(module, "cpu").module[0].weight, torch.eye(3))
