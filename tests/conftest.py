import os
import sys

os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("IMMOPT_DATA", None)

import pytest
from families import opaque
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def scratch_folders(tmp_path, monkeypatch):
    """Each test has an empty working folder, and never sees the user's cache of data."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(params=["formula", "differences"])
def wrap(request):
    """Runs a test on both kinds of derivative."""
    return (lambda model: model) if request.param == "formula" else opaque
