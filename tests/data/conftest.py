import urllib.request

import pytest


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Every download fails unless a test fakes it, and the cache starts empty."""

    def refuse(*args, **kwargs):
        raise OSError("no network in tests")

    monkeypatch.setattr(urllib.request, "urlopen", refuse)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
