"""Which cluster a run gets, and where a private one keeps its files. Ray never starts here."""

import socket
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import ray

import fedepo
from fedepo.engine.distributed import ray_compat

HOSTS = {"head": "10.0.0.1", "localhost": "127.0.0.1"}


class StartedError(Exception):
    """Carries the folder in which a private cluster would have started."""


@pytest.fixture
def private_folder(monkeypatch):
    def init_private(folder, cpus):
        raise StartedError(folder)

    def start():
        with pytest.raises(StartedError) as caught, fedepo.cluster():
            pass
        return Path(caught.value.args[0])

    monkeypatch.setattr(ray_compat, "init_private", init_private)
    monkeypatch.delenv("RAY_TMPDIR", raising=False)
    return start


def test_ray_address_is_named_if_no_cluster_answers_there(monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{unused.getsockname()[1]}")
        with pytest.raises(fedepo.InputError, match=r"^RAY_ADDRESS: no Ray .* remove RAY_ADDRESS"):
            fedepo.minimize([lambda w: (w @ w, 2 * w)], [1.0])


@pytest.mark.parametrize("address", ["", "local", "http://127.0.0.1:8265"])
def test_a_ray_address_that_no_driver_can_join_means_this_machine(
    address, private_folder, monkeypatch, caplog
):
    monkeypatch.setenv("RAY_ADDRESS", address)
    private_folder()
    assert ("ray job submit" in caplog.text) == address.startswith("http")


@pytest.mark.parametrize(
    ("connected", "asked", "same"),
    [
        ("10.0.0.1:6379", "head:6379", True),
        ("10.0.0.1:6379", "10.0.0.2:6379", False),
        ("10.0.0.1:6379", "head:6380", False),
        ("10.0.0.1:6379", "localhost:6379", False),
        ("10.0.0.9:6379", "localhost:6379", True),
    ],
)
def test_another_head_on_the_same_port_is_another_cluster(connected, asked, same, monkeypatch):
    here = {"eth0": [SimpleNamespace(address="10.0.0.9")]}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: here)
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, _: [[(HOSTS.get(host, host), 0)] * 5])
    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    monkeypatch.setattr(ray, "get_runtime_context", lambda: SimpleNamespace(gcs_address=connected))
    try:
        with fedepo.cluster(asked):
            assert same
    except fedepo.InputError as error:
        assert not same
        assert f"connected to {connected}" in str(error)


@pytest.mark.skipif(sys.platform != "linux", reason="the limits differ elsewhere")
def test_temporary_files_go_where_rays_would_unless_a_socket_cannot(
    private_folder, monkeypatch, caplog
):
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        usual, own, long = Path(name), Path(name, "x" * 10), Path(name, "x" * 11)
        assert len(str(own)) == 27
        monkeypatch.setattr(tempfile, "tempdir", name)
        assert private_folder().parent == usual
        monkeypatch.setenv("RAY_TMPDIR", str(own))
        assert private_folder().parent == own
        assert not caplog.text
        monkeypatch.setenv("RAY_TMPDIR", str(long))
        assert private_folder().parent == Path("/tmp")
        assert "Set RAY_TMPDIR" in caplog.text
