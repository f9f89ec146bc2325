"""A cluster that fedepo starts listens on loopback only, and asks nothing of the outside."""

import json
import os
import subprocess
import sys

import pytest

# Loaded by every Python process of the run. It refuses before the system call is made.
STAND_IN = """
import os, sys

def record_and_refuse(event, arguments):
    if event in ("socket.connect", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in (None, "localhost", "::1") and not str(host).startswith("127."):
        with open(os.environ["REFUSED"], "a") as log:
            print(host, file=log)
        raise ConnectionRefusedError("refused by the stand-in")

def sign_in():
    with open(os.environ["WATCHED"], "a") as log:
        print(os.getpid(), file=log)

sys.addaudithook(record_and_refuse)
sign_in()
os.register_at_fork(after_in_child=sign_in)  # a fork keeps the hook
"""

RUN = """
import json, os, socket
import psutil
import ray  # imported first, as many users do
import fedepo
from ray._private.authentication.authentication_utils import is_token_auth_enabled

def client(w):
    return float(os.path.expanduser("~") == home), 0 * w

home, before = os.path.expanduser("~"), dict(os.environ)
with fedepo.cluster():
    result = fedepo.minimize([client] * 2, [0.0], rounds=3)
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening, pythons = [], []
    for process in processes:
        try:
            listening += [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"]
            pythons += [process.pid] if "python" in os.path.basename(process.exe()) else []
        except psutil.NoSuchProcess:
            pass
    facts = {"listening": listening, "pythons": pythons, "token": is_token_auth_enabled()}
facts["sees_home"] = result.losses.tolist()
facts["token_left"] = os.environ.get("RAY_AUTH_TOKEN") != before.get("RAY_AUTH_TOKEN")
try:
    socket.getaddrinfo("proof.invalid", 80, flags=socket.AI_NUMERICHOST)
except ConnectionRefusedError:
    print(json.dumps(facts))
"""


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("private")
    (folder / "sitecustomize.py").write_text(STAND_IN)
    (folder / "home").mkdir()
    plain = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    own = {"HOME": folder / "home", "REFUSED": folder / "refused", "WATCHED": folder / "watched"}
    environment = (
        plain | {key: str(path) for key, path in own.items()} | {"PYTHONPATH": str(folder)}
    )
    environment["RAY_AUTH_MODE"] = "disabled"  # as for some other cluster of the user's
    done = subprocess.run(
        [sys.executable, "-c", RUN], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return folder, json.loads(done.stdout.splitlines()[-1])


def test_no_process_tries_to_reach_outside(observed):
    folder, facts = observed
    assert len(facts["pythons"]) > 2
    assert set(map(str, facts["pythons"])) <= set((folder / "watched").read_text().split())
    assert (folder / "refused").read_text().split() == ["proof.invalid"]


def test_every_port_is_on_loopback_and_behind_a_token(observed):
    _, facts = observed
    assert facts["listening"]
    assert set(facts["listening"]) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert facts["token"]
    assert not facts["token_left"]


def test_clients_see_the_real_home_and_nothing_is_written_there(observed):
    folder, facts = observed
    assert facts["sees_home"] == [1.0, 1.0]
    assert not list((folder / "home").iterdir())
