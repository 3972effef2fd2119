"""Fixtures for every test."""

import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from support import unavailable

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and independent scorers beside the repo."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        unavailable("../shared, with the real data, is absent")
    return folder
