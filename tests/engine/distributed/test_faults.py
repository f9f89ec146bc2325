"""Actors that die or hang, on a real Ray cluster."""

import os
import signal

import psutil
import pytest

import fedepo
from fedepo.runs.execution import execute
from fedepo.runs.folder import newest_checkpoint
from scripts.chaos import Kill, actor_pids, disturbed, same
from tests.engine.faults import SMALL, anchors, die, hang, logged, wait_until, with_fault

pytestmark = pytest.mark.usefixtures("ray_cluster")

PACKED = {"engine.actors": 2}


@pytest.fixture(scope="module")
def undisturbed(ray_cluster):
    return execute(*anchors(PACKED), None)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "faults"


@pytest.mark.parametrize(
    "kill",
    [Kill("client", 11, True, 1), Kill("server", 27, True, 0), Kill("driver", 29, False, 0)],
    ids=lambda kill: kill.victim,
)
def test_a_kill_changes_no_bit(kill, undisturbed, tmp_path):
    result, killed, _ = disturbed("convex-anchors", SMALL | PACKED, kill, tmp_path)
    assert killed
    assert same(result, undisturbed)
    assert set(result.history["clients"]) == {4}


def test_a_torch_client_that_dies_between_forward_and_backward_changes_no_bit(tmp_path):
    settings = {
        "rounds": 4,
        "batch_size": 16,
        "model.kind": "mlp",
        "algorithm.name": "epo-al",
        "engine.actors": 1,
        "engine.threads": 1,
    }
    result, killed, _ = disturbed("digits", settings, Kill("client", 3, True, 0), tmp_path)
    assert killed
    assert same(result, fedepo.run("digits", overrides=settings | {"engine.backend": "local"}))


def test_deaths_in_start_up_and_in_a_round_are_mended_and_reported_calmly(
    undisturbed, tmp_path, capfd
):
    logs = tmp_path / "starting", tmp_path / "running"
    problem = with_fault(anchors(PACKED), 0, die, logs[0], after=None, times=1)
    result = execute(*with_fault(problem, 1, die, logs[1], after=9, times=1), None)
    assert [len(logged(log)) for log in logs] == [1, 1]
    assert same(result, undisturbed)
    assert '2 lost actors were replaced ("client-0", "client-1")' in result.message
    assert capfd.readouterr() == ("", "")


def test_a_death_in_the_final_scoring_is_mended(log):
    """The last model is looked at twice: in its round, and for the scores."""
    problem = anchors({"engine.actors": 1, "rounds": 1})
    calls = []

    def die_at_the_second_look():
        calls.append(None)
        if len(calls) == 2 and len(logged(log)) == 2:
            die()

    faulty = with_fault(problem, 1, die_at_the_second_look, log, after=1)
    faulty.problem.clients.has_rows = True  # which makes the driver ask for scores
    result = execute(*faulty)
    assert len(set(logged(log))) == 2
    assert "1 lost actor was replaced" in result.message
    assert list(result.losses) == [f(result.w)[0] for f in problem.objectives]


def test_a_packed_client_that_keeps_dying_is_named_and_the_run_can_go_on(
    undisturbed, log, tmp_path
):
    out, problem = tmp_path / "run", anchors(PACKED | {"engine.restarts": 2})
    with pytest.raises(fedepo.RunError, match=r'^client "client-3" kept dying in round 9 \(3 tr'):
        execute(*with_fault(problem, 3, die, log, after=9), out)
    assert len(logged(log)) == 3
    assert newest_checkpoint(out).description["snapshot"]["fields"]["round"] == 8
    assert same(execute(*problem, out, resume=True), undisturbed)


@pytest.mark.parametrize(("name", "actors"), [("scaffold", 3), ("ditto", 2)])
def test_the_clients_states_survive_a_death_in_the_middle_of_a_round(name, actors, log, tmp_path):
    """With one restart, the clients of the new actor are asked twice in each round."""
    plan = {"algorithm.name": name, "clients_per_round": 3, "client_dropout": 0.2}
    engine = {"engine.actors": actors, "engine.restarts": 1}
    problem, calls = anchors(plan | engine | {"rounds": 20}), []
    last = problem.objectives[3]

    def dying(w):
        calls.append(None)
        if len(calls) == 33 and not log.exists():
            log.touch()
            die()
        return last(w)

    first = execute(*problem.with_objectives([*problem.objectives[:3], dying]), tmp_path / "run")
    assert "1 lost actor was replaced" in first.message
    resumed = execute(*anchors(plan | {"engine.backend": "local"}), tmp_path / "run", resume=True)
    whole = execute(*anchors(plan | {"engine.backend": "local"}), None)
    assert resumed.w == pytest.approx(whole.w, abs=1e-12)
    assert resumed.losses == pytest.approx(whole.losses, abs=1e-12)
    for cost in ("bytes", "gradient_steps"):
        assert resumed.history[cost].tolist() == whole.history[cost].tolist()


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


def test_a_packed_client_that_hangs_is_named_and_its_processes_are_ended(log, tmp_path):
    def hang_then_freeze():
        (hang if len(logged(log)) == 1 else freeze)()

    out, problem = tmp_path / "run", anchors({"engine.actors": 1, "engine.timeout": 2})
    with pytest.raises(fedepo.RunError) as caught:
        execute(*with_fault(problem, 2, hang_then_freeze, log, after=5), out)
    assert str(caught.value).startswith('client "client-2" did not answer within 2 s in round 5')
    assert caught.value.__notes__ == [f"Round 4 is saved in {out}. Continue with --resume."]
    assert caught.value.result.rounds == 4
    wait_until(lambda: not any(map(psutil.pid_exists, logged(log))), "the hung actors to end")


def test_a_run_can_be_resumed_on_another_placement(undisturbed, tmp_path):
    execute(*anchors({"engine.backend": "local", "rounds": 10}), tmp_path)
    moved = execute(*anchors({"engine.actors": 1}), tmp_path, resume=True)
    assert moved.w == pytest.approx(undisturbed.w, abs=1e-12)
    assert "actors = 1" in (tmp_path / "scenario.toml").read_text()


def test_a_server_that_keeps_dying_ends_the_run():
    class Fatal(fedepo.EPOAL):
        def step(self, state, clients):
            die()

    with pytest.raises(fedepo.RunError, match=r"^the server actor kept dying .* \(2 tries\)"):
        fedepo.minimize([lambda w: (w @ w, 2 * w)], [1.0], algorithm=Fatal(), restarts=1)


def test_an_error_in_the_algorithm_comes_with_its_traceback():
    class Wrong(fedepo.EPOAL):
        def step(self, state, clients):
            raise ValueError("a slip")

    with pytest.raises(fedepo.RunError, match=r"(?s)^the server failed.*in step.*a slip") as caught:
        fedepo.minimize([lambda w: (w @ w, 2 * w)], [1.0], algorithm=Wrong())
    assert "\x1b" not in str(caught.value)


def test_no_actor_is_left_after_all_these_runs(undisturbed):
    wait_until(lambda: not actor_pids("ClientActor") + actor_pids("ServerActor"), "actors to end")
