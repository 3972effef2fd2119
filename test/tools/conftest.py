"""Fixtures for the tests of the command's parts."""

import pytest


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """What is unpacked goes here, not into the user's cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
