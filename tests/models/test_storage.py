import copy
import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchhawkes as th
from tests.examples import KERNELS, awkward_events, random_model

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_saved_pickled_and_copied_models_score_the_same(kernel, dtype, tmp_path):
    model, events = random_model(kernel).to(dtype), awkward_events()
    model.initialize(events).save(tmp_path / "model.safetensors")
    loaded = th.load(tmp_path / "model.safetensors")
    for other in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert other(events).dtype == dtype
        assert other(events).item() == pytest.approx(
            model(events).item(), rel=torch.finfo(dtype).eps * 4
        )
    assert [path.name for path in tmp_path.iterdir()] == ["model.safetensors"]


def test_whatever_an_optimiser_reaches_loads_or_is_refused_at_saving(tmp_path):
    model, events = th.Hawkes(1, th.kernels.Gaussian(1.0, 1.0)), th.Events([0, 0.1, 0.3])
    model.kernel.quantities["mean"].raw.data.fill_(-50)
    model.save(tmp_path / "model")
    assert th.load(tmp_path / "model")(events) == model(events)
    model.kernel.quantities["std"].raw.data.fill_(torch.nan)
    with pytest.raises(ValueError, match=r"kernel\.std has the value nan"):
        model.save(tmp_path / "model")


def score(model, events):
    return model(events).item()


def test_a_model_and_its_events_go_to_a_worker():
    model, events = random_model("exponential"), awkward_events()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(score, model, events).result() == score(model, events)


def test_values_that_were_left_out_stay_left_out(tmp_path):
    th.Hawkes(1, baseline=3.0).save(tmp_path / "model")
    events = th.Hawkes(1, th.kernels.Exponential(500.0), 1, 0.5).simulate(500)
    model = th.load(tmp_path / "model").initialize(events)
    assert model.baseline.rate.item() == pytest.approx(3)
    assert model.kernel.decay > 100


def test_format_version_1_opens_whole():
    model = th.load(STORED / "model-v1.safetensors")
    assert (model.type_names, model.unit, model.kernel.learn) == (["ask", "bid"], "second", False)
    assert model.baseline.rate.tolist() == [0.5, 0.25]
    assert model.branching_matrix().tolist() == [[0.25, 0], [0.5, 0.125]]
    assert model.adjacency.mask[..., 1].tolist() == [[True, False], [True, True]]
    assert (model.kernel.mean.tolist(), model.kernel.std.tolist()) == ([1, 3], [0.5, 0.5])


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path, good = tmp_path / "model", (STORED / "model-v1.safetensors").read_bytes()
    tensors = {"x": torch.zeros(1)}
    newer = safetensors.torch.save(tensors, {"torchhawkes": json.dumps({"version": 99})})
    for content, message in [
        (good[:-8], "damaged"),
        (pickle.dumps(th.Hawkes(1)), "damaged"),
        (safetensors.torch.save(tensors), "not written by model.save"),
        (newer, "version 99.*Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            th.load(path)
    with pytest.raises(ValueError, match="no such file"):
        th.load(tmp_path / "absent")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    th.Hawkes(1, baseline=3).save(tmp_path / "model")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(ValueError, match="No space left"):
        th.Hawkes(1, baseline=4).save(tmp_path / "model")
    assert th.load(tmp_path / "model").baseline.rate == 3
    assert len(list(tmp_path.iterdir())) == 1
