"""Every reported loss and metric is plain torch's on the returned model, or the run stops."""

import copy
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx
from sklearn import metrics as sk
from torch import nn
from torch.nn import functional

import fedepo
from fedepo.objectives.neural.gradients import forward
from tests.objectives.neural.oracle import Apply, pairs, seeded

LAYERS = {
    "tanh": nn.Tanh,
    "in place": lambda: nn.Sequential(nn.Linear(4, 4), nn.ReLU(inplace=True)),
    "linear": partial(nn.Linear, 4, 4),
    "frozen": lambda: nn.Linear(4, 4).requires_grad_(False),
    "layer norm": partial(nn.LayerNorm, 4),
    "batch norm": partial(nn.BatchNorm1d, 4),
    "dropout": partial(nn.Dropout, 0.3),
    "centres": partial(Apply, lambda x: x - x.mean(0)),
    "centres many rows": partial(Apply, lambda x: x - x.mean(0) if len(x) > 7 else x),
}
WEIGHT = torch.tensor([1.0, 3.0, 0.5], dtype=torch.float64)
#: The number of outputs and of classes, and a loss that is a mean or a sum over the rows.
LOSSES = {
    "cross-entropy": (3, 3, nn.CrossEntropyLoss(), False),
    "weighted": (3, 3, nn.CrossEntropyLoss(WEIGHT, label_smoothing=0.1), False),
    "summed": (3, 3, nn.CrossEntropyLoss(reduction="sum"), True),
    "callable": (
        3,
        3,
        lambda out, y: functional.cross_entropy(out, y) + out.square().mean(),
        False,
    ),
    "huber": (1, 0, nn.HuberLoss(), False),
    "callable sum": (1, 0, lambda out, y: (out - y).abs().sum(), True),
}
ALGORITHMS = [fedepo.EPOALPlus(), fedepo.FedAvg(0.01, local_steps=2), fedepo.AFL(0.01)]

cases = st.fixed_dictionaries(
    {
        "layers": st.lists(st.sampled_from(sorted(LAYERS)), max_size=3),
        "loss": st.sampled_from(sorted(LOSSES)),
        "sizes": st.lists(st.integers(2, 30), min_size=2, max_size=5),
        "algorithm": st.sampled_from(ALGORITHMS),
        "batch_size": st.sampled_from([None, 6]),
        "fuse": st.booleans(),
    }
)


def assert_plain(layers, loss, sizes, **options):
    outputs, classes, function, sums = LOSSES[loss]
    middle = (LAYERS[name]() for name in layers)
    model = seeded(nn.Linear(5, 4), *middle, nn.Tanh(), nn.Linear(4, outputs))
    splits = {"train": pairs(sizes, classes=classes), "test": pairs(sizes[::-1], classes=classes)}
    if not classes:
        splits = {split: [(x, y[:, None]) for x, y in each] for split, each in splits.items()}
    metric = "balanced-accuracy" if classes else "mae"
    result = fedepo.train(
        model,
        splits["train"],
        function,
        test=splits["test"],
        l2=0.1,
        metrics=metric,
        rounds=3,
        **options,
    )
    for split, clients in splits.items():
        penalty = 0.1 / 2 * result.w @ result.w if split == "train" else 0
        for (x, y), client in zip(clients, result.clients, strict=True):
            answers = copy.deepcopy(result.model)(x.clone()).detach()
            expected = {"loss": function(answers, y).item() / (len(y) if sums else 1) + penalty}
            if classes:
                expected["accuracy"] = sk.accuracy_score(y, answers.argmax(1))
                expected[metric] = sk.balanced_accuracy_score(y, answers.argmax(1))
            else:
                expected[metric] = sk.mean_absolute_error(y, answers)
            assert client.metrics[split] == approx(expected, rel=1e-9)
    assert result.worst_weighted_loss == max(client.train_loss for client in result.clients)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=80)
@given(case=cases, chunk_bytes=st.sampled_from([1, 3000, 2**24]))
def test_generated_runs_in_one_process(case, chunk_bytes):
    if chunk_bytes < 2**24:  # in chunks of seven rows or fewer, it never mixes while it trains
        case["layers"] = [name for name in case["layers"] if name != "centres many rows"]
    with mock.patch.object(forward, "_FUSED_BYTES", chunk_bytes):
        assert_plain(**case, backend="local", threads=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("ray_cluster")
@settings(max_examples=3, suppress_health_check=list(HealthCheck))
@given(case=cases, actors=st.sampled_from([2, 1]))
def test_generated_runs_on_actors(case, actors):
    assert_plain(**case, actors=actors)


def train(model, data=None, **options):
    return fedepo.train(model, data or pairs((20, 30, 10)), backend="local", threads=1, **options)


def test_mixing_that_one_row_sets_off_is_trained_as_without_fusing(caplog):
    data = pairs((20, 30, 10))
    data[1][0][3] = 300
    model = seeded(Apply(lambda x: x / 255 if x.max() > 100 else x), nn.Linear(5, 3))
    with caplog.at_level("INFO", "fedepo"):
        result = train(model, data, rounds=5)
    assert "mixes rows" in caplog.text
    assert (result.w == train(model, data, rounds=5, fuse=False).w).all()


def test_mixing_that_only_the_trained_weights_set_off_stops_the_run():
    layer = nn.Linear(5, 3).double()
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    model = nn.Sequential(layer, Apply(lambda x: x / 2 if x.max() > 12 else x))
    data = [(x, x[:, :3].argmax(1)) for x, _ in pairs((20, 30, 10))]
    data[0][0].mul_(0.1)  # so this client's outputs alone stay small
    with pytest.raises(fedepo.RunError, match=r"had the loss .* in training.*fuse=False"):
        train(model, data, algorithm=fedepo.FedAvg(3.0), rounds=40)
    result = train(model, data, algorithm=fedepo.FedAvg(3.0), rounds=40, fuse=False)
    assert result.losses == approx(
        [functional.cross_entropy(result.model(x), y).item() for x, y in data]
    )


def test_rounding_on_raw_features_is_no_mismatch():
    rng = np.random.default_rng(0)
    data = [(x := rng.normal(size=(n, 200)) + 1e5, x[:, 0] - x[:, 1]) for n in (1, 2, 3, 500)]
    model = nn.Linear(200, 1)
    model.weight.data = torch.tensor([[1.0, -1.0] * 100]) * torch.rand(100).repeat_interleave(2)
    assert train(model, data, rounds=0).status == "round-limit"


class Caches(nn.Linear):
    def forward(self, x):
        if not hasattr(self, "norm"):
            self.norm = self.weight.detach().norm()
        return super().forward(x) / self.norm


class Rebinds(nn.Linear):
    def forward(self, x):
        self.weight.data = self.weight.data.clone()
        return super().forward(x)


class ClampsLater(nn.Linear):
    def forward(self, x):
        self.weight.data.clamp_(-2, 2)
        return super().forward(x)


@pytest.mark.parametrize(
    ("kind", "words"),
    [(Caches, "earlier calls"), (Rebinds, "own parameters"), (ClampsLater, "own parameters")],
)
def test_a_model_that_changes_itself_is_refused(kind, words):
    data = [(x, x[:, :3].argmax(1)) for x, _ in pairs((20, 30))]
    with pytest.raises(fedepo.InputError, match=words):
        train(seeded(kind(5, 3)), data, rounds=50)


def test_torchs_ambient_state_changes_nothing_and_is_kept():
    model, data = nn.Linear(64, 3), [(x.float(), y) for x, y in pairs((90, 80), (64,))]
    usual = train(model, data, rounds=5)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"), torch.no_grad(), torch.device("meta"):
            inside = train(model, data, rounds=5)
            assert torch.is_autocast_enabled("cpu") and not torch.is_grad_enabled()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (inside.w == usual.w).all() and inside.clients == usual.clients


def test_a_trial_point_that_is_edited_in_place_is_evaluated_again():
    seen = []

    class Edits(fedepo.Algorithm):
        def step(self, state, clients):
            point = state.w.copy()
            for _ in range(2):
                seen.append(clients.losses(point).item())
                point += 1
            return state

    fedepo.minimize([lambda w: (w @ w, 2 * w)], [1.0], algorithm=Edits(), rounds=1, backend="local")
    assert seen == [1, 4]


def test_a_spectral_norm_that_starts_settled_is_trained_and_scored():
    torch.manual_seed(0)
    model, x = nn.utils.parametrizations.spectral_norm(nn.Linear(3, 2)), torch.randn(2, 20, 3)
    for _ in range(200):
        model(x)
    clients = [(own, (own[:, 0] > 0).long()) for own in x]
    result = fedepo.train(model, clients, algorithm=fedepo.AFL(0.5), rounds=3, backend="local")
    plain = [nn.functional.cross_entropy(result.model(x), y).item() for x, y in clients]
    assert result.losses == pytest.approx(plain)
