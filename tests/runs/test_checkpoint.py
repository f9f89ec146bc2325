import hashlib
import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pytest
import safetensors.numpy

from fedepo import InputError, State
from fedepo.engine.history import History
from fedepo.engine.server import Snapshot
from fedepo.runs import checkpoint


class Pair(NamedTuple):
    step: np.ndarray
    change: float


@dataclass(frozen=True)
class Memory:
    pairs: tuple[Pair, ...] = ()
    anything: Any = None
    count: int = field(default=0, init=False)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "checkpoint.safetensors"


def write(file, state):
    file.write_bytes(b"".join(checkpoint.encode(Snapshot(3, state), History(), {"seed": 0}, {})))


def restored(file, state, like):
    write(file, state)
    return checkpoint.read(file).restore(like)[0].state


@pytest.mark.parametrize(
    "value",
    [
        0.1 + 0.2,
        -0.0,
        math.inf,
        math.nan,
        2**70,
        True,
        None,
        "phase",
        np.float32(0.1),
        np.float64(0.1),
        np.bool_(True),
        np.array(2.5),
        np.empty((0, 3)),
        np.arange(10)[::3],
        np.array([True, False]),
        [1, (2, [3])],
        {1: np.ones(2), "1": np.zeros(2), (2, 3): None},
    ],
    ids=repr,
)
def test_a_value_comes_back_with_its_type(value, file):
    back = restored(file, Memory(anything=value), Memory()).anything
    assert type(back) is type(value)
    assert repr(back) == repr(value)


def test_records_that_the_initial_state_lacks_come_back_as_records(file):
    state = Memory((Pair(np.ones(2), 1.0), Pair(np.zeros(2), 2.0)), State(np.ones(1), np.ones(1)))
    assert repr(restored(file, state, Memory())) == repr(state)


def test_memory_order_and_identity_are_kept_since_they_steer_rounding_and_caches(file):
    matrix = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    back = restored(file, State(matrix, matrix), State(None, None))
    assert back.w is back.dual
    assert back.w.flags.f_contiguous
    assert back.w.tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize("value", [np.random.default_rng(0), np.array([None]), {1, 2}])
def test_what_would_need_a_pickle_is_refused_by_name(value, file):
    with pytest.raises(InputError, match=r"cannot hold state\.anything"):
        write(file, Memory(anything=value))


def test_a_state_with_other_fields_is_refused(file):
    with pytest.raises(InputError, match=r"record Pair\(step, change\)"):
        restored(file, Pair(np.ones(1), 1.0), State(None, None))


def test_no_cut_and_no_flipped_bit_goes_unnoticed(file):
    write(file, State(np.arange(3.0), np.ones(2)))
    whole = file.read_bytes()
    for position in range(0, len(whole), 3):
        flipped = bytearray(whole)
        flipped[position] ^= 1
        for content in (whole[:position], flipped):
            file.write_bytes(content)
            with pytest.raises(checkpoint.DamagedError):
                checkpoint.read(file)


def test_the_file_is_as_documented(file):
    write(file, State(np.arange(3.0), np.ones(2)))
    arrays = safetensors.numpy.load_file(file)
    with safetensors.safe_open(file, "np") as stored:
        metadata = stored.metadata()
    digest = hashlib.sha256(metadata["description"].encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].dtype}{arrays[name].shape}".encode())
        digest.update(arrays[name].tobytes())
    assert (metadata["format"], metadata["sha256"]) == ("2", digest.hexdigest())
    assert json.loads(metadata["description"])["snapshot"]["fields"]["round"] == 3
    assert arrays["snapshot.state.w"].tolist() == [0, 1, 2]


def test_a_newer_format_asks_for_an_upgrade(file):
    safetensors.numpy.save_file({"w": np.ones(1)}, file, {"format": "99"})
    with pytest.raises(InputError, match="format 99, from a newer fedepo"):
        checkpoint.read(file)
