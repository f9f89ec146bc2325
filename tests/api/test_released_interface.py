"""The interface of release 0.1.0 (commit cfe625b). It may grow, but what is here must stay."""

import inspect
import tomllib
from functools import reduce
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import torch
from typer.main import get_command
from typer.testing import CliRunner

import fedepo
from fedepo.cli.main import app

SERVER = "optimizer='sgd', momentum=0.9, schedule='constant', averaging=False"
LOCAL = "local_steps=1, local_epochs=None"

#: Each algorithm's name in a scenario, its class and its constructor.
ALGORITHMS = {
    "afl": ("AFL", f"step_size=0.1, dual_step_size=0.01, output='mean', *, {SERVER}"),
    "drfa": ("DRFA", f"step_size=0.1, dual_step_size=0.01, *, {LOCAL}"),
    "epo-al": ("EPOAL", "step_size=0.1, penalty=1.0"),
    "epo-al-plus": (
        "EPOALPlus",
        # The one default that has moved: "prodigy" left deep networks untrained.
        "*, optimizer='warm-prodigy', momentum=0.9, schedule='inverse-sqrt', averaging=True, "
        "worst_share=None, step_size=None",
    ),
    "epo-search": ("EPOSearch", "step_size=0.1"),
    "fedavg": ("FedAvg", f"step_size=0.1, *, {SERVER}, {LOCAL}, server_step_size=None"),
    "fedfv": ("FedFV", f"step_size=0.1, kept_share=0.1, memory=1, *, {LOCAL}"),
    "fedmgda": (
        "FedMGDA",
        f"step_size=0.1, radius=0.1, *, {SERVER}, {LOCAL}, server_step_size=0.1",
    ),
    "group-dro": ("GroupDRO", f"step_size=0.1, dual_step_size=0.01, *, {SERVER}"),
    "propfair": (
        "PropFair",
        f"step_size=0.1, baseline=3.0, margin=0.2, *, {SERVER}, {LOCAL}, server_step_size=None",
    ),
    "q-fedavg": ("QFedAvg", f"step_size=0.1, q=1.0, *, {LOCAL}"),
    "smooth-max": ("SmoothMax", "step_size=0.01, temperature=0.1"),
    "subgradient": ("Subgradient", "step_size=0.1"),
    "term": ("TERM", f"step_size=0.1, tilt=1.0, *, {SERVER}, {LOCAL}, server_step_size=None"),
}
ALGORITHM_METHODS = {
    "check": "self, setting",
    "init": "self, w, clients",
    "step": "self, state, clients",
    "answer": "self, state",
    "converged": "self, previous, state, setting",
    "objective": "self, weighted_losses",
    "explain": "self, state, losses, setting",
    "field_names": "",
    "from_table": "table, section=''",
    "to_table": "self",
}
#: A default of `...` is pinned by behaviour instead.
SIGNATURES = dict(ALGORITHMS.values()) | {
    "cluster": "address=None",
    "compare": "scenario, out=None, *, algorithms=None, seeds=None, overrides=None, resume=False",
    "load": "run",
    "minimize": "objectives, w0, *, algorithm=None, preference=None, rounds=1000, "
    "strong_convexity=None",
    "run": "scenario, out=None, *, overrides=None, algorithm=None, resume=False",
    "train": "model, clients, loss=None, *, test=None, l2=..., algorithm=None, preference=None, "
    "rounds=300",
    "Algorithm": "",
    "Answer": "w, dual, losses=None, lower_bound=None, residuals=None",
    "State": "w, dual",
    "Setting": "names, preference, sizes, rounds, exact, partial, precision, convexity, "
    "tolerance, batch_size",
    "LocalWork": "step_size, steps=1, epochs=None, slope=None, peek=None",
    "LocalWork.step_count": "self, size, batch_size",
    "LocalWork.rate": "self, loss, preference",
    "Federation.rng": "self",
    "Federation.among": "self, clients",
    "Federation.reachable": "self",
    "Federation.losses": "self, w, *, whole=False, trial=False",
    "Federation.weighted_gradient": "self, weights",
    "Federation.gradients": "self",
    "Federation.train": "self, w, work, weights=None",
    "Result": "status, message, rounds, worst_weighted_loss, lower_bound, gap, residuals, w, "
    "losses, dual, clients, history, model=None, out=None",
    "TrainedModel.encode": "self, rows",
    "TrainedModel.predict": "self, rows",
    "TrainedModel.probabilities": "self, rows",
}
ERRORS = {"InputError": ValueError, "RunError": RuntimeError, "ClientError": fedepo.RunError}

#: The keywords of `minimize` and `train`, at their defaults but for `backend`.
OPTIONS = {
    "seed": 0,
    "tolerance": None,
    "batch_size": None,
    "clients_per_round": None,
    "client_dropout": 0.0,
    "evaluate_every": None,
    "backend": "local",
    "actors": "auto",
    "address": None,
    "device": "cpu",
    "threads": None,
    "timeout": 600.0,
    "restarts": 3,
}
#: Each command's number of arguments, and its flags.
COMMANDS = {
    "": (0, "--version"),
    "run": (1, "--set= --out= --resume"),
    "compare": (1, "--algorithms= --seeds= --set= --out= --resume"),
    "report": (1, ""),
    "list": (0, ""),
    "paper trajectories": (0, "--quick --out="),
    "paper scaling": (
        0,
        "--quick --out= --clients= --trials= --gap-trials= --steps= --seed= --backend=",
    ),
}
SHIPPED = (
    "adult convex-anchors digits fashion-100 fashion-3 fashion-sampled heart nonconvex-anchors "
    "synthetic"
)

#: Kinds that need no files, with their defaults.
DEFAULTS = [
    ("data", {"source": "convex-anchors"}, {"clients": 5, "dimension": 100}),
    ("data", {"source": "nonconvex-anchors"}, {"clients": 5, "dimension": 100}),
    ("data", {"source": "digits"}, {"test_fraction": 0.2}),
    (
        "data",
        {"source": "synthetic", "rows": 5},
        {"alpha": 1.0, "beta": 1.0, "clients": 30, "features": 60, "classes": 10, "iid": False},
    ),
    ("partition", {}, {"kind": "dirichlet", "clients": 10, "alpha": 0.3}),
    ("partition", {"kind": "iid"}, {"clients": 10}),
    ("partition", {"kind": "shards"}, {"clients": 10, "shards_per_client": 2}),
    ("partition", {"kind": "quantity-skew"}, {"clients": 10, "alpha": 0.5}),
    ("model", {}, {"kind": "auto", "l2": 0.001}),
    ("model", {"kind": "logistic"}, {"l2": 0.001}),
    ("model", {"kind": "linear"}, {"l2": 0.001}),
    ("model", {"kind": "mlp"}, {"l2": 0.0, "hidden": [200], "dropout": 0.0}),
    ("model", {"kind": "cnn"}, {"l2": 0.0, "channels": [8, 16]}),
]
FILES = {"path": "rows", "test_fraction": 0.1}
TABLE = FILES | {"source": "table", "label": "y"}
IMAGES = ("fashion-mnist", "mnist", "kmnist", "qmnist", "emnist", "cifar10", "cifar100")
#: The other keys, each with a valid value.
KEYS = [
    ("", {"seed": 1, "rounds": 2, "dtype": "float64", "preference": [1, 2], "tolerance": 0.1}),
    ("", {"batch_size": 4, "clients_per_round": 2, "client_dropout": 0.1, "evaluate_every": 2}),
    ("data", TABLE | {"client": "site", "features": ["a"], "categorical": ["a"], "sheet": "one"}),
    ("data", TABLE | {"ignore": ["b"], "missing": [-9], "not_missing": ["NA"], "decimal": ","}),
    ("data", TABLE | {"task": "regression", "encoding": "cp1250", "header": ["a", "y"]}),
    ("data", {"source": "table", "path": ["a", "b"], "label": "y", "test_path": "test"}),
    ("data", FILES | {"source": "leaf", "task": "classification", "shape": [1, 28, 28]}),
    ("data", {"source": "leaf", "path": "rows", "test_path": "test"}),
    ("data", FILES | {"source": "heart"}),
    ("data", FILES | {"source": "adult"}),
    ("data", {"source": "synthetic", "test_fraction": 0.1}),
    ("data", {"source": "digits", "classes": [0, 1]}),
    *(("data", FILES | {"source": source, "classes": [1, 2]}) for source in IMAGES),
    ("data", {"source": "emnist", "split": "letters"}),
    ("partition", {"kind": "by-label"}),
    ("engine", {"backend": "ray", "actors": "per-client", "address": "auto", "threads": 1}),
    ("engine", {"device": "cpu", "timeout": 5.0, "restarts": 1, "checkpoint_seconds": 1.0}),
    ("compare", {"algorithms": ["afl"], "seeds": 2, "rounds": 5, "grid_size": 2}),
    ("compare", {"validation": 0.1, "tune_each_seed": True, "target_gap": 0.1, "local_steps": 2}),
    ("compare", {"target_loss": 0.5, "local_epochs": 1, "settings": {"q-fedavg": {"q": 5.0}}}),
    ("compare", {"search": {"afl": {"step_size": [0.01, 0.1]}}}),
]

BOWLS = [lambda w, a=a: ((w - a) @ (w - a), 2 * (w - a)) for a in (0.0, 1.0, 4.0)]
ROWS = {"low": ([[1.0], [2.0]], [0.0, 1.0]), "high": ([[1.0], [3.0]], [2.0, 5.0])}


def parameters(text):
    return inspect.signature(eval(f"lambda {text}: None")).parameters


def assert_compatible(function, text):
    old, new = parameters(text), inspect.signature(function).parameters
    positional = [name for name, each in old.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert list(new)[: len(positional)] == positional
    for name, was in old.items():
        assert name in new
        assert new[name].kind == was.kind, name
        if was.default is ...:
            assert new[name].default is not was.empty, name
        else:
            assert new[name].default == was.default, name
    for added in (new[name] for name in new.keys() - old.keys()):
        collects = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
        assert collects or added.default is not added.empty, f"{added.name} is new and required"


def lacking(thing, names):
    return [name for name in names.split() if not hasattr(thing, name)]


def scenario(folder, section="", keys=None):
    table = {
        "rounds": 2,
        "data": {"source": "digits", "classes": [0, 1, 2]},
        "engine": {"backend": "local", "threads": 1},
    }
    table |= {section: keys} if section else keys or {}
    (folder / "scenario.toml").write_text(tomli_w.dumps(table))
    return folder / "scenario.toml"


def test_every_name_is_exported():
    names = {name.partition(".")[0] for name in [*SIGNATURES, *ERRORS]}
    assert len(names) == 31
    assert names <= set(fedepo.__all__)
    assert lacking(fedepo, " ".join([*names, "__version__"])) == []


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_is_kept(name):
    assert_compatible(reduce(getattr, name.split("."), fedepo), SIGNATURES[name])


@pytest.mark.parametrize("name", ["Algorithm", *dict(ALGORITHMS.values())])
def test_an_algorithm_keeps_its_members(name):
    kind = getattr(fedepo, name)
    assert issubclass(kind, fedepo.Algorithm)
    assert lacking(kind, "name search_space asks_losses") == []
    for method, text in ALGORITHM_METHODS.items():
        assert_compatible(getattr(kind, method), text)


def test_a_trained_model_starts_with_its_module_and_classes():
    assert list(inspect.signature(fedepo.TrainedModel).parameters)[:2] == ["model", "classes"]


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_keeps_its_base(name):
    assert issubclass(getattr(fedepo, name), ERRORS[name])


def test_a_rule_with_only_a_step_finds_the_released_federation():
    seen = []

    class Probe(fedepo.Algorithm):
        def step(self, state, clients):
            trained = clients.train(state.w, fedepo.LocalWork(0.1))
            seen.append(lacking(clients, "setting round present preference sizes"))
            seen.append(lacking(clients.setting, " ".join(parameters(SIGNATURES["Setting"]))))
            seen.append(lacking(trained, "updates squared_norms losses"))
            return fedepo.State(state.w, state.dual)

    fedepo.minimize(BOWLS, [9.0], algorithm=Probe(), rounds=1, backend="local")
    assert seen == [[], [], []]


@pytest.mark.parametrize(
    "solve",
    [
        lambda **options: fedepo.minimize(BOWLS, [9.0], **options),
        lambda **options: fedepo.train(line(), ROWS, **options),
    ],
    ids=["minimize", "train"],
)
def test_the_options_are_taken_and_keep_their_defaults(solve):
    omitted, given = solve(rounds=3, backend="local"), solve(rounds=3, **OPTIONS)
    assert np.array_equal(omitted.w, given.w)
    with pytest.raises(fedepo.InputError, match="no_such_option"):
        solve(backend="local", no_such_option=1)


def line():
    model = torch.nn.Linear(1, 1)
    torch.nn.utils.vector_to_parameters(torch.ones(2), model.parameters())
    return model


def test_train_has_no_l2_term_by_default():
    omitted, zero, some = (
        fedepo.train(line(), ROWS, rounds=3, backend="local", threads=1, **l2).w
        for l2 in ({}, {"l2": 0.0}, {"l2": 0.001})
    )
    assert np.array_equal(omitted, zero)
    assert not np.array_equal(omitted, some)


def test_a_result_keeps_its_fields():
    result = fedepo.minimize(BOWLS, [9.0], rounds=2, backend="local")
    assert lacking(result, " ".join(parameters(SIGNATURES["Result"]))) == []
    assert_compatible(
        type(result.clients[0]),
        "name, train_size, train_loss, weight, preference, train_accuracy, test_loss, "
        "test_accuracy",
    )


def test_the_history_keeps_its_columns():
    history = fedepo.minimize(BOWLS, [9.0], rounds=2, backend="local").history
    columns = ["round", "seconds", "worst_weighted_loss", "mean_loss", "lower_bound", "exact"]
    columns += ["clients", "gradient_steps", "bytes"]
    assert list(history[0])[: len(columns)] == columns
    assert list(history.to_frame())[: len(columns)] == columns
    assert list(history["round"]) == list(history.duals) == [1, 2]


def test_a_comparison_keeps_its_fields(tmp_path):
    """The columns of its tables are pinned in tests/runs/test_format_1_more.py, but for times."""
    file = scenario(tmp_path, "data", {"source": "convex-anchors", "dimension": 5})
    found = fedepo.compare(file, algorithms=["epo-al"])
    assert_compatible(type(found), "finding, results, runs, clients, tuning, notes=(), out=None")
    assert list(found.results.index) == ["epo-al"]
    assert {"seconds", "seconds_to_target"} <= set(found.results) & set(found.runs)
    assert (len(found.runs), len(found.tuning)) == (3, 9)  # the default seeds and grid_size


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_keeps_its_arguments_and_flags(name):
    command = reduce(lambda group, word: group.commands[word], name.split(), get_command(app))
    count, flags = COMMANDS[name]
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option"]
    assert len(arguments) >= count
    assert not any(each.required for each in arguments[count:] + options)
    found = {flag + ("" if each.is_flag else "=") for each in options for flag in each.opts}
    assert set(flags.split()) <= found
    defaults = {flag: each.default for each in options for flag in each.opts}
    for flag in flags.split():
        default = {"--seed=": 0, "--backend=": "ray"}.get(flag, None if "=" in flag else False)
        assert defaults[flag.rstrip("=")] == default, flag


def test_the_entry_point_is_kept():
    project = tomllib.loads((Path(fedepo.__file__).parents[1] / "pyproject.toml").read_text())
    assert project["project"]["scripts"]["fedepo"] == "fedepo.cli.main:main"
    assert_compatible(EntryPoint("fedepo", "fedepo.cli.main:main", "console_scripts").load(), "")


@pytest.mark.parametrize("name", SHIPPED.split())
def test_a_shipped_scenario_is_kept(name):
    assert_valid(name)


def assert_valid(file):
    """Resuming without a folder is refused after the keys are checked, and before data is read."""
    with pytest.raises(fedepo.InputError, match="resume needs out"):
        fedepo.run(file, resume=True)
    with pytest.raises(fedepo.InputError, match="no_such_key"):
        fedepo.run(file, overrides={"data.no_such_key": 1}, resume=True)


@pytest.mark.parametrize(("section", "keys"), KEYS)
def test_scenario_keys_are_accepted(section, keys, tmp_path):
    assert_valid(scenario(tmp_path, section, keys))


@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithm_keeps_its_name_and_keys(name, tmp_path):
    kind, text = ALGORITHMS[name]
    assert getattr(fedepo, kind).name == name
    for key, each in parameters(text).items():
        if (name, key) == ("drfa", "local_epochs"):  # always refused
            continue
        value = 1 if each.default is None else each.default
        assert_valid(scenario(tmp_path, "algorithm", {"name": name, key: value}))


@pytest.mark.parametrize(("section", "kind", "defaults"), DEFAULTS)
def test_a_kind_keeps_its_keys_and_defaults(section, kind, defaults, tmp_path):
    omitted = fedepo.run(scenario(tmp_path, section, kind))
    given = fedepo.run(scenario(tmp_path, section, kind | defaults))
    assert np.array_equal(omitted.w, given.w)
    assert np.array_equal(omitted.losses, given.losses)


def test_a_saved_scenario_shows_the_released_defaults(tmp_path):
    file = scenario(tmp_path, "data", {"source": "convex-anchors"})
    arguments = ["run", str(file), "--set", "rounds=", "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    saved = tomllib.loads((tmp_path / "out" / "scenario.toml").read_text())
    top = {"seed": 0, "rounds": 300, "client_dropout": 0.0, "dtype": "float32"}
    engine = {"actors": "auto", "device": "cpu", "timeout": 600.0, "restarts": 3}
    assert {key: saved[key] for key in top} == top
    assert {key: saved["engine"][key] for key in engine} == engine
    assert saved["engine"]["checkpoint_seconds"] == 10.0
    assert saved["algorithm"]["name"] == "epo-al-plus"
