import os
from pathlib import Path

import hypothesis
import pytest
import torch

from tests.ops import interpreter, races

HAS_GPU = torch.cuda.is_available()
if not HAS_GPU:
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is first imported

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Real data is slow, and so is Triton's interpreter, but for the tests marked quick."""
    for item in items:
        if item.get_closest_marker("long"):
            continue
        params = item.callspec.params if hasattr(item, "callspec") else {}
        is_interpreted = not HAS_GPU and "triton" in (params.get("device"), params.get("backend"))
        if "real_data" in getattr(item, "fixturenames", ()) or (
            is_interpreted and not item.get_closest_marker("quick")
        ):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _default_backend(monkeypatch):
    """One thread, since the tests themselves run in parallel."""
    monkeypatch.delenv("TORCHHAWKES_BACKEND", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)


@pytest.fixture
def use_backend(monkeypatch):
    """Switch to a backend, and return the device for its tensors: Triton gets a GPU if any."""

    def use(name):
        if name == "triton":
            pytest.importorskip("triton")
        if name == "triton" and HAS_GPU:
            monkeypatch.delenv("TORCHHAWKES_BACKEND", raising=False)  # the device must choose it
            return torch.device("cuda")
        if name == "triton":
            interpreter.hasten(monkeypatch.setattr)
            races.record(monkeypatch.setattr, races.check)
        monkeypatch.setenv("TORCHHAWKES_BACKEND", name)
        return torch.device("cpu")

    return use


@pytest.fixture(params=["cpu", "triton"])
def device(request, use_backend):
    """Runs a test on each fused backend."""
    return use_backend(request.param)


@pytest.fixture
def real_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        reason = "the real data sets are not in ../shared/data"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder
