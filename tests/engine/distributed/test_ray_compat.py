"""Ray promises nothing about its private names. If one of these fails, mend ray_compat.py."""

import inspect
from importlib.metadata import requires

import pytest
import ray
from packaging.requirements import Requirement

import fedepo
from fedepo.engine.distributed import ray_compat


@pytest.mark.parametrize("key", ray_compat.PRIVATE, ids=ray_compat.PRIVATE.get)
def test_ray_still_has(key):
    found = ray_compat.private(key)
    assert callable(found) or key in ("multi-node", "no signal handler", "node")


def test_ray_still_takes_a_temporary_folder():
    assert '"_temp_dir"' in inspect.getsource(inspect.unwrap(ray.init))


def test_a_missing_name_is_an_error_before_ray_starts(monkeypatch):
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started"))
    with pytest.raises(fedepo.RunError, match=r"has no ray._private.node:Node.start_api_server"):
        ray_compat.init_private("unused", 1)


def test_ray_is_capped_at_the_tested_minor_version():
    needed = (each for each in map(Requirement, requires("fedepo")) if not each.marker)
    (wanted,) = (each for each in needed if each.name == "ray")
    major, minor = map(int, ray.__version__.split(".")[:2])
    assert ray.__version__ in wanted.specifier
    assert f"{major}.{minor + 1}.0" not in wanted.specifier
