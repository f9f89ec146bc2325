"""Whatever a scenario holds, reading it and building its problem raises only a short InputError."""

import math
import random
from types import SimpleNamespace

import psutil
import pytest
import tomli_w

from fedepo.engine.job import make_job
from fedepo.errors import InputError
from fedepo.objectives.models import MODELS
from fedepo.runs.build import build_problem
from fedepo.runs.loading import load, parse_overrides
from fedepo.runs.scenario import (
    ALGORITHMS,
    FAMILIES,
    KEYS,
    PARTITIONS,
    SECTIONS,
    SOURCES,
    Comparison,
    Engine,
    Plan,
)
from fedepo.studies.candidates import candidates_of

pytestmark = pytest.mark.filterwarnings("ignore")

KINDS = {
    "data": {**SOURCES, **FAMILIES},
    "partition": PARTITIONS,
    "model": MODELS,
    "algorithm": ALGORITHMS,
    "engine": {None: Engine},
    "compare": {None: Comparison},
}
TABLE = {"source": "table", "path": "rows.csv", "label": "y"}
STARTS = [
    {"data": {"source": "convex-anchors", "dimension": 3}, "algorithm": {"name": "fedfv"}},
    {"data": {"source": "synthetic", "clients": 2, "rows": 9}, "model": {"kind": "mlp"}},
    {"data": TABLE, "partition": {"kind": "dirichlet", "clients": 2}, "preference": [1, 2.5]},
    {"data": TABLE, "partition": {"kind": "quantity-skew"}, "metrics": ["auc"], "rounds": 5},
    {"data": TABLE, "compare": {"algorithms": ["afl"], "search": {"afl": {"step_size": [1, 2]}}}},
]
NESTED = [
    "compare.settings.afl.name",
    "compare.settings.afl.step_size",
    "compare.search.fedfv.memory",
]
NUMBERS = [
    0,
    -1,
    1,
    3,
    2**31,
    2**63,
    -(2**64),
    10**308,
    10**400,
    0.5,
    5e-324,
    1e308,
    math.inf,
    math.nan,
]
WORDS = [
    "",
    " ",
    "auto",
    "mlp",
    "y",
    ":",
    "a:b",
    ".py:",
    "~x",
    "\0",
    "é" * 300,
    "x" * 5000 + ":y",
    "**",
]
PIECES = [
    *"[]{}=.,\"'#\\\n\0",
    "[" * 600,
    "{a=" * 600,
    ".a" * 600,
    "9" * 30,
    "9" * 5000,
    "1979-05-27",
]


def value(rng, depth=0):
    match rng.randrange(8 if depth < 3 else 6):
        case 0 | 1:
            return rng.randint(1, 4)
        case 2 | 3:
            return rng.choice(NUMBERS)
        case 4 | 5:
            return rng.choice([*WORDS, True])
        case 6:
            return [value(rng, depth + 1) for _ in range(rng.randrange(3))]
    return {rng.choice(["name", "afl", *WORDS]): value(rng, depth + 1)}


def key(rng, start):
    section = rng.choice([*SECTIONS, *start])
    if section not in SECTIONS or rng.random() < 0.2:
        return rng.choice([*Plan.field_names(), *KEYS, *SECTIONS, "dtype", *NESTED])
    selector = SECTIONS[section]
    kind = KINDS[section].get(
        start.get(section, {}).get(selector), next(iter(KINDS[section].values()))
    )
    return f"{section}.{rng.choice([*kind.field_names(), selector])}"


def mutated(rng, text):
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", *PIECES]) + text[at + rng.randrange(3) :]
    return text


def attempt(seed, folder):
    """Whether a damaged file, assignment or override still gave a problem."""
    rng, file = random.Random(seed), folder / "case.toml"
    start = rng.choice(STARTS)
    text, overrides = tomli_w.dumps(start), {key(rng, start): value(rng)}
    file.write_text(mutated(rng, text) if seed % 4 == 0 else text, "utf-8")
    try:
        if seed % 4 == 0:
            overrides = {}
        elif seed % 4 == 1:
            written = tomli_w.dumps({"v": [value(rng)]}).partition("=")[2].strip()[1:-1]
            overrides = parse_overrides([mutated(rng, f"{key(rng, start)}={written.strip()[:-1]}")])
        scenario = load(file, overrides)
        if scenario.compare:
            candidates_of(scenario.compare, None, folder)
        problem = build_problem(scenario)
        make_job(problem, scenario.algorithm, scenario.plan)
        tomli_w.dumps(scenario.to_table(problem))
    except InputError as error:
        assert len(str(error)) <= 3000, seed
        return False
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise
    return True


def test_damaged_scenarios_and_overrides_are_built_or_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**9))
    rows = [f"{row % 7},{'ab'[row % 2]}" for row in range(30)]
    (tmp_path / "rows.csv").write_text("\n".join(["x,y", *rows]))
    built = [attempt(seed, tmp_path) for seed in range(600)]
    assert 30 < sum(built) < 570, "the cases should fall on both sides"
