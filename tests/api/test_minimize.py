import os
import threading

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import fedepo
from fedepo.objectives.anchors import ConvexAnchor, on_sphere


def bowl(centre):
    return lambda w: ((w - centre) @ (w - centre), 2 * (w - centre))


PAIR = [bowl(0.0), bowl(2.0)]
BACKENDS = [{"backend": "local"}, {"actors": "per-client"}, {"actors": 1}]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"preference": [1]}, "1 entries, but there are 2 clients"),
        ({"preference": [1, 0]}, 'client "client-1" should be greater than 0'),
        ({"preference": [1, np.nan]}, 'client "client-1"'),
        ({"preference": 3}, "one number per client"),
        ({"preference": {"client-7": 2}}, 'no client "client-7"'),
        ({"rounds": -1}, "rounds should be"),
        ({"rounds": 2.5}, "rounds should be an integer"),
        ({"round": 5}, 'Did you mean "rounds"'),
        ({"preferences": [1, 2]}, 'Did you mean "preference"'),
        ({"step_size": 0.1}, "setting of the algorithm"),
        ({"preference": {1, 2}}, "in order or by name"),
        ({"strong_convexity": np.ones(2)}, "strong_convexity should be a number"),
        ({"backend": "spark"}, "backend should be 'ray' or 'local'"),
        ({"tolerence": 1}, 'Did you mean "tolerance"'),
        ({"algorithm": fedepo.EPOAL}, "should be an instance"),
        ({"w0": [[1.0]]}, r"shape \(1, 1\)"),
        ({"w0": [np.inf]}, "finite"),
        ({"w0": ["a"]}, "real numbers"),
        ({"objectives": []}, "empty"),
        ({"objectives": [PAIR[0], 3]}, 'client "client-1" is not callable'),
        ({"clients_per_round": 3}, "there are 2 clients"),
        ({"batch_size": 3}, "these are functions"),
        ({"clients_per_round": 1, "tolerance": 0.1}, "tolerance cannot be honoured"),
        ({"device": "cuda"}, "only torch models"),
        ({"objectives": {"held": lambda w, lock=threading.Lock(): 0}}, '"held" cannot be sent'),  # noqa: B008
    ],
)
def test_bad_input_is_refused_before_ray_starts(arguments, words, monkeypatch):
    monkeypatch.setattr("ray.init", lambda *_, **__: pytest.fail("Ray was started"))
    with pytest.raises(fedepo.InputError, match=words):
        fedepo.minimize(**{"objectives": PAIR, "w0": [1.0]} | arguments)


def test_rounds_are_updates_and_losses_belong_to_the_returned_model():
    result = fedepo.minimize(
        PAIR, [8], algorithm=fedepo.Subgradient(0.125), preference=[2, 1], rounds=2, backend="local"
    )
    # Client 0 is the worst twice: w ← w − 0.125 · 2 · 2w halves w.
    assert (result.w, list(result.losses)) == ([2.0], [4.0, 0.0])
    assert (result.status, result.rounds) == ("round-limit", 2)
    assert list(result.history["worst_weighted_loss"]) == [32.0, 8.0]
    assert result.history[-1]["round"] == len(result.history.to_frame()) == 2


@pytest.mark.parametrize(
    "preference", [pd.Series({"client-1": 9, "client-0": 1}), pd.Series([1, 9])]
)
def test_a_series_of_preferences_is_read_by_its_names_if_it_has_any(preference):
    result = fedepo.minimize(PAIR, [0.0], preference=preference, backend="local")
    assert result.w == approx([1.5])  # w² = 9 (2 − w)²


def test_zero_rounds_return_the_initial_model():
    result = fedepo.minimize(PAIR, [3.0], rounds=0, backend="local")
    assert (result.w, list(result.losses), len(result.history)) == ([3.0], [9.0, 1.0], 0)


def test_a_tolerance_stops_the_run():
    result = fedepo.minimize(
        PAIR, [3.0], algorithm=fedepo.EPOAL(0.05, 1), tolerance=1e-10, backend="local"
    )
    assert result.status == "converged"
    assert result.w == approx([1.0], abs=1e-8)


@pytest.mark.usefixtures("ray_cluster")
class TestEveryBackEnd:
    def test_all_give_one_model_and_a_seed_repeats_it(self):
        w0, *anchors = on_sphere(5, 6, np.random.default_rng(0))

        def model(**options):
            objectives = [ConvexAnchor(anchor) for anchor in anchors]
            options |= {"algorithm": fedepo.EPOAL(0.1, 2), "rounds": 60, "clients_per_round": 3}
            return fedepo.minimize(objectives, w0, preference=[1, 2, 1, 3], **options).w

        local = model(backend="local")
        assert model(actors="per-client") == approx(local, abs=1e-12)
        assert (packed := model(actors=2)) == approx(local, abs=1e-12)
        assert list(model(actors=2)) == list(packed)
        assert model(backend="local", seed=1) != approx(local, abs=1e-6)

    def test_each_client_runs_in_a_process_of_its_own(self):
        clients = [lambda w: (float(os.getpid()), 0 * w)] * 3
        result = fedepo.minimize(clients, [0.0], algorithm=fedepo.FedAvg(), rounds=1)
        assert len({*result.losses, os.getpid()}) == 4

    @pytest.mark.parametrize("options", BACKENDS[:2])
    def test_a_clients_exception_comes_with_its_name_and_traceback(self, options):
        def broken_objective(w):
            return {}["no such key"]

        with pytest.raises(fedepo.ClientError, match='client "bad" raised KeyError') as caught:
            fedepo.minimize({"good": PAIR[0], "bad": broken_objective}, [1.0], **options)
        assert "in broken_objective" in str(caught.value)

    @pytest.mark.parametrize("options", BACKENDS[::2])
    def test_a_gradient_of_the_wrong_shape_names_the_client(self, options):
        with pytest.raises(fedepo.InputError, match=r'"client-1" .* shape \(1,\), but w .* \(2,\)'):
            fedepo.minimize([PAIR[0], lambda w: (1.0, np.ones(1))], [1.0, 1.0], **options)

    @pytest.mark.parametrize("options", BACKENDS[:2])
    @pytest.mark.parametrize(("broken", "kept", "w"), [("loss", 2, 2.0), ("gradient", 3, 1.0)])
    def test_a_non_finite_value_ends_the_run_with_the_last_finite_model(
        self, broken, kept, w, options
    ):
        def fragile(w):  # w runs 8, 4, 2, 1
            loss, gradient = w @ w, 2 * w
            if w[0] > 1.5:
                return loss, gradient
            return (np.nan, gradient) if broken == "loss" else (loss, gradient * np.nan)

        clients = {"sound": bowl(0.0), "fragile": fragile}
        result = fedepo.minimize(clients, [8.0], algorithm=fedepo.FedAvg(0.25), **options)
        assert (result.status, result.rounds, result.w[0]) == ("diverged", kept, w)
        assert list(result.losses) == [w * w, w * w]
        assert f'In round {kept + 1}, the {broken} of client "fragile"' in result.message
