"""Groups that cut across clients, against CVXPY, fairlearn and runs on the pooled groups."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn import metrics as fairlearn
from pytest import approx
from sklearn import metrics as sk
from torch import nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

import fedepo
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.engine.server import Server
from tests.algorithms.by_hand import STATEFUL
from tests.objectives.neural.oracle import seeded

NAMES, L2 = ["a", "b", "c"], 0.05


def table(rows=120, seed=0):
    rng = np.random.default_rng(seed)
    group = rng.choice(3, rows, p=[0.6, 0.3, 0.1])
    x = rng.normal(size=(rows, 3)) + group[:, None] / 2
    slopes = np.array([[2, 1, 0], [2, -1, 0], [0, 1, 2]])[group]
    return x, ((x * slopes).sum(1) + rng.normal(size=rows) > 1).astype(int), np.array(NAMES)[group]


X, Y, GROUP = table()
DEALS = {
    "one client": np.zeros(120, int),
    "at random": np.random.default_rng(1).integers(0, 5, 120),
    "some lack a group": np.where(GROUP == "c", 0, np.arange(120) % 4),
    "a row each": np.arange(120),
}


def dealt(owners, x=X, y=Y, group=GROUP):
    rows = {f"site {k}": owners == k for k in np.unique(owners)}
    return {k: (x[at], y[at]) for k, at in rows.items()}, {k: group[at] for k, at in rows.items()}


def train(deal="at random", model=None, loss="bce-with-logits", **options):
    clients, groups = dealt(DEALS[deal])
    options = {"groups": groups, "l2": L2, "backend": "local", "threads": 1} | options
    return fedepo.train(model or seeded(nn.Linear(3, 1)), clients, loss, **options)


def on_pooled_groups(**options):
    clients = {name: (X[name == GROUP], Y[name == GROUP]) for name in NAMES}
    model = seeded(nn.Linear(3, 1))
    return fedepo.train(model, clients, "bce-with-logits", l2=L2, backend="local", **options)


def optimum(preference=(1, 1, 1), shrinkage=0):
    w = cp.Variable(4)
    losses = cp.logistic(cp.multiply(1 - 2 * Y, X @ w[:3] + w[3]))
    shrunk = [
        (cp.sum(losses[at]) + shrinkage * cp.sum(losses) / len(Y)) / (at.sum() + shrinkage)
        for at in (name == GROUP for name in NAMES)
    ]
    weighted = cp.multiply(preference, cp.hstack(shrunk) + L2 / 2 * cp.sum_squares(w))
    return cp.Problem(cp.Minimize(cp.max(weighted))).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("deal", DEALS)
def test_the_optimum_is_cvxpys_however_the_rows_are_dealt(deal):
    result, best = train(deal), optimum()
    assert result.status == "converged" and "Groups that hold the maximum" in result.message
    assert result.worst_weighted_loss == approx(best, abs=1e-7)
    assert best - 1e-7 < result.lower_bound < best + 1e-8


def test_preference_and_shrinkage_refer_to_the_groups():
    result = train(preference={"a": 1.5}, shrinkage=20)
    assert result.worst_weighted_loss == approx(optimum((1.5, 1, 1), 20), abs=1e-7)
    with pytest.raises(fedepo.InputError, match='no group "site 0"'):
        train(preference={"site 0": 2})


@pytest.mark.usefixtures("ray_cluster")
def test_actors_agree_with_one_process():
    options = {"deal": "some lack a group", "l2": None, "generalize": True, "metrics": "auc"}
    here, there = train(**options), train(**options, backend="ray", actors=3)
    assert there.selection["score"].to_numpy() == approx(here.selection["score"], rel=1e-6)
    assert there.lower_bound == approx(here.worst_weighted_loss, rel=1e-7)
    for one, other in zip(here.groups, there.groups, strict=True):
        assert other.metrics["train"] == approx(one.metrics["train"], abs=1e-4)


@pytest.mark.parametrize("name", sorted(ALGORITHMS.keys() - {"fedprox", *STATEFUL}))
def test_every_algorithm_runs_as_if_each_group_were_a_client(name):
    options = {"algorithm": ALGORITHMS[name](), "rounds": 6}
    assert train(**options).w == approx(on_pooled_groups(**options).w, abs=1e-9)


@pytest.mark.parametrize("rule", [fedepo.FedAvg(local_steps=2), fedepo.EPOALPlus(local_epochs=1)])
def test_local_steps_are_refused_unless_the_groups_are_only_reported(rule):
    with pytest.raises(fedepo.InputError, match="local steps have no meaning for groups"):
        train(algorithm=rule)
    reported = train(algorithm=rule, rounds=3, fair_to="clients")
    assert (reported.w == train(algorithm=rule, rounds=3, groups=None).w).all()
    assert sum(group.weight for group in reported.groups) == approx(1)


@pytest.mark.parametrize(
    "noise", [{"batch_size": 4}, {"clients_per_round": 2}, {"client_dropout": 0.3, "batch_size": 8}]
)
def test_with_noise_it_closes_most_of_the_pooled_models_gap(noise):
    result = train("some lack a group", rounds=500, **noise)
    pooled = on_pooled_groups(shrinkage=np.inf).losses.max()
    assert result.worst_weighted_loss - optimum() < (pooled - optimum()) / 3


def test_a_batch_gives_each_group_an_unbiased_loss_and_gradient():
    seen = []

    class Watches(fedepo.Algorithm):
        def step(self, state, clients):
            seen.append([*clients.losses(state.w), *clients.weighted_gradient(np.ones(3))])
            return state

    train(algorithm=Watches(), rounds=1)
    train(algorithm=Watches(), rounds=600, batch_size=3)
    exact, *noisy = np.array(seen)
    assert (abs(np.mean(noisy, 0) - exact) < 4 * np.std(noisy, 0) / np.sqrt(600)).all()


def test_figures_equal_fairlearns_and_the_counts_a_crosstab():
    x, y, group = table(200, seed=2)
    test, test_groups = dealt(np.arange(200) % 5, x, y, group)
    result = train(test=test, test_groups=test_groups, metrics=["auc", "f1"])
    chances = result.model(torch.tensor(x)).sigmoid().detach().numpy()[:, 0]
    functions = {
        "accuracy": sk.accuracy_score,
        "f1": sk.f1_score,
        "selection-rate": fairlearn.selection_rate,
        "true-positive-rate": fairlearn.true_positive_rate,
        "false-positive-rate": fairlearn.false_positive_rate,
    }
    frame = fairlearn.MetricFrame(
        metrics=functions, y_true=y, y_pred=(chances > 0.5).astype(int), sensitive_features=group
    )
    for record in result.groups:
        own = y[group == record.name], chances[group == record.name]
        expected = {"loss": sk.log_loss(*own), "auc": sk.roc_auc_score(*own)}
        assert record.metrics["test"] == approx(dict(frame.by_group.loc[record.name]) | expected)
    assert result.losses == approx([record.train_loss for record in result.groups])
    assert (result.group_counts.to_numpy() == pd.crosstab(DEALS["at random"], GROUP)).all(axis=None)
    assert sum(client.weight for client in result.clients) == approx(1)


def test_class_weights_and_batch_norm_give_the_returned_models_losses():
    clients, groups = dealt(DEALS["at random"])
    model, weight = seeded(nn.BatchNorm1d(3), nn.Linear(3, 2)), torch.tensor([1.0, 4.0]).double()
    loss = nn.CrossEntropyLoss(weight)
    result = fedepo.train(model, clients, loss, groups=groups, rounds=5, backend="local")
    outputs, y = result.model(torch.tensor(X)), torch.tensor(Y)
    assert result.losses == approx([loss(outputs[a == GROUP], y[a == GROUP]).item() for a in NAMES])


def test_clients_whose_batches_are_padded_to_different_lengths():
    class Tagger(nn.Embedding):
        def forward(self, tokens):
            return super().forward(tokens).transpose(1, 2)

    def collate(samples):
        tokens, tags = zip(*samples, strict=True)
        return pad_sequence(tokens, batch_first=True), pad_sequence(tags, True, -100)

    lengths = {"short": (2, 3, 1, 3), "long": (7, 4, 6, 5)}
    clients = {k: [(t := torch.arange(n), t % 4) for n in own] for k, own in lengths.items()}
    groups = {"short": list("abab"), "long": list("aabc")}
    options = {"collate_fn": collate, "groups": groups, "rounds": 3, "backend": "local"}
    result = fedepo.train(seeded(Tagger(7, 4)), clients, "cross-entropy", **options)
    for record, own in zip(result.groups, ((2, 1, 7, 4), (3, 3, 6), (5,)), strict=True):
        tokens = torch.cat([torch.arange(n) for n in own])[None]
        loss = functional.cross_entropy(result.model(tokens), tokens % 4)
        assert record.train_loss == approx(loss.item())


def test_a_callable_loss_must_leave_the_rows_unreduced():
    clients, groups = dealt(DEALS["at random"])

    def run(reduction):
        def loss(outputs, y):
            return functional.binary_cross_entropy_with_logits(
                outputs[:, 0], y.double(), reduction=reduction
            )

        model = seeded(nn.Linear(3, 1))
        return fedepo.train(model, clients, loss, groups=groups, l2=L2, backend="local")

    assert run("none").worst_weighted_loss == approx(optimum(), abs=1e-6)
    with pytest.raises(fedepo.InputError, match="one loss per row"):
        run("mean")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("hidden", [False, True])
def test_blank_lone_and_unseen_groups_under_generalize(hidden):
    columns = np.column_stack([GROUP, np.arange(120) % 2]).astype(object)
    columns[0], columns[1], columns[2] = ("007", 1.0), (None, 0), (" ", 0)
    x, y, group = table(30, seed=2)
    test, unseen = dealt(np.zeros(30, int), x, y, np.where(group == "c", "new", "a & 0"))
    result = train(
        model=seeded(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 1)) if hidden else None,
        groups=dealt(DEALS["at random"], group=columns)[1],
        test=test,
        test_groups=unseen,
        generalize=True,
        l2=None,
        rounds=20,
    )
    sizes = {each.name: each.train_size for each in result.groups}
    assert (sizes["007 & 1"], sizes["(blank) & 0"], sizes["new"]) == (1, 2, 0)
    new = result.groups[-1]
    assert new.train_loss is None and new.test_loss > 0 and len(result.dual) == len(sizes) - 1
    assert np.isfinite(result.selection["score"]).all()


def test_the_validation_rows_choose_as_they_would_for_pooled_groups():
    x, y, group = table(90, seed=3)
    validation, groups = dealt(np.arange(90) % 5, x, y, group)
    own = train(validation=validation, validation_groups=groups, generalize=True)
    pooled = on_pooled_groups(
        validation={name: (x[group == name], y[group == name]) for name in NAMES}, generalize=True
    )
    assert own.selection["score"].to_numpy() == approx(pooled.selection["score"], rel=1e-6)


def test_a_round_is_one_exchange_each_way_whose_size_does_not_grow_with_the_rows(monkeypatch):
    exchanges, start = [], Server.__init__

    def spied(self, job, worker, snapshot):
        ask = worker.by_group

        def by_group(request, *arguments):
            reply = ask(request, *arguments)
            exchanges.append((request, getattr(reply, "shape", None)))
            return reply

        worker.by_group = by_group
        start(self, job, worker, snapshot)

    monkeypatch.setattr(Server, "__init__", spied)
    result = train(algorithm=fedepo.AFL(output="last"), rounds=4)
    assert exchanges[:8] == [("losses", (2, 3)), ("gradient", (4,))] * 4
    assert set(result.history["clients"]) == {5}


def test_a_run_resumes_bit_for_bit_and_notices_other_groups(tmp_path):
    noise = {"batch_size": 5, "clients_per_round": 3}
    train(rounds=4, out=tmp_path / "run", **noise)
    resumed = train(rounds=9, out=tmp_path / "run", resume=True, **noise)
    assert (resumed.w == train(rounds=9, **noise).w).all()
    others = dealt(DEALS["at random"], group=GROUP[::-1])[1]
    with pytest.raises(fedepo.InputError, match="the groups changed"):
        train(rounds=12, out=tmp_path / "run", resume=True, groups=others, **noise)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": {"site 0": ["a"]}}, r'client "site 0" has shape \(1,\)'),
        ({"groups": GROUP}, "a dict by client"),
        ({"groups": None, "fair_to": "groups"}, "the rows have none"),
        ({"fair_to": "rows"}, "fair_to should be"),
        ({"validation": dealt(DEALS["one client"])[0]}, "validation_groups is missing"),
        ({"test_groups": {"site 0": ["a"]}}, "no test rows"),
    ],
)
def test_bad_groups_are_refused_in_words(options, words):
    with pytest.raises(fedepo.InputError, match=words):
        train(**options)


def unreduced(outputs, y):
    return functional.softplus((1 - 2 * y.flatten()) * outputs.flatten())


@pytest.mark.parametrize("loss", ["bce-with-logits", unreduced])
def test_a_weight_counts_as_repeating_the_row_across_clients(loss):
    owners = DEALS["at random"]
    counts = 1 + owners + np.arange(120) % 2
    weights = {f"site {k}": counts[owners == k] for k in range(5)}
    result = train(loss=loss, sample_weight=weights)
    w = cp.Variable(4)
    losses = cp.logistic(cp.multiply(1 - 2 * Y, X @ w[:3] + w[3]))
    means = [losses[at] @ counts[at] / counts[at].sum() for at in (each == GROUP for each in NAMES)]
    best = cp.Problem(cp.Minimize(cp.max(cp.hstack(means)) + L2 / 2 * cp.sum_squares(w)))
    assert result.worst_weighted_loss == approx(best.solve(solver=cp.CLARABEL), abs=1e-6)
    assert result.lower_bound == (None if callable(loss) else approx(best.value, abs=1e-6))


def test_a_group_in_which_no_row_counts_is_refused():
    clients, groups = dealt(DEALS["at random"], y=np.where(GROUP == "c", -100, Y))
    with pytest.raises(fedepo.InputError, match='group "c": every training row has an ignored'):
        fedepo.Problem.from_torch(nn.Linear(3, 2), clients, groups=groups)
    weights = {name: 1.0 * (own != "c") for name, own in groups.items()}
    with pytest.raises(fedepo.InputError, match='group "c"'):
        train(sample_weight=weights)
    assert train(sample_weight=weights, fair_to="clients", rounds=1).groups[2].train_loss is None


def test_an_interruption_of_the_scoring_says_what_is_missing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Server, "score_groups", interrupt)
    result = train(rounds=5)
    assert (result.status, result.lower_bound) == ("interrupted", None)
    assert "The groups were not scored" in result.message
    assert "could not be confirmed" in result.message and "convex" not in result.message


def test_a_model_that_mixes_rows_is_scored_on_its_clients_batches():
    norm = nn.BatchNorm1d(3, track_running_stats=False)
    result = train(model=seeded(nn.Sequential(norm, nn.Linear(3, 1))), l2=0, rounds=3)
    clients, groups = dealt(DEALS["at random"])
    rows = [unreduced(result.model(torch.tensor(x)), torch.tensor(y)) for x, y in clients.values()]
    losses, group = torch.cat(rows).detach().numpy(), np.concatenate(list(groups.values()))
    assert result.losses == approx([losses[group == name].mean() for name in NAMES])
