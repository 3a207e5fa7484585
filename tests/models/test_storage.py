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
from tests.examples import EVERY_KERNEL, KERNELS, awkward_events, random_model
from torchhawkes.core.parameters import learned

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


@pytest.mark.slow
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


EVERY_PART = {
    **{name: lambda name=name: random_model(name) for name in EVERY_KERNEL if name not in KERNELS},
    "periodic": lambda: random_model("exponential", baseline="periodic", impact="power"),
    "piecewise": lambda: random_model("exponential", baseline="piecewise", impact="exponential"),
    "covariates": lambda: random_model("gaussian", baseline="covariates", link="relu"),
    "left to the data": lambda: th.Hawkes(
        3,
        th.kernels.PowerLaw(cutoff="span", learn=["offset"]) + th.kernels.Histogram(bins=3),
        th.baselines.Piecewise(pieces=2),
        impact=th.marks.Exponential("size"),
        space=th.space.PowerLaw("size", "size", background=[[1, 2]], resolution=0.01),
    ),
}


@pytest.mark.parametrize("name", EVERY_PART)
def test_every_part_is_saved_before_and_after_its_start(name, tmp_path):
    model, events, path = EVERY_PART[name](), awkward_events(), tmp_path / "model"
    model.save(path)
    others = [th.load(path).initialize(events)]
    model.initialize(events).save(path)
    others += [th.load(path), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    for other in others:
        assert torch.allclose(other.expected_counts(events), model.expected_counts(events), 1e-12)
        assert torch.allclose(other.simulate(5).times, model.simulate(5).times, 1e-12)
        assert name == "custom" or learned(other).keys() == learned(model).keys()


def test_format_version_2_opens_whole():
    model = th.load(STORED / "model-v2.safetensors")
    assert (model.unit, model.origin.isoformat()) == ("day", "2020-01-01T00:00:00+00:00")
    omori, bins, table = model.kernel
    assert (omori.offset, omori.exponent, omori.cutoff, omori.learn) == (0.5, 0.75, 8, ["offset"])
    assert (bins.edges.tolist(), table.cdf([1.0]).item()) == ([0, 1, 2], pytest.approx(0.25))
    assert model.baseline.at([0.1, 0.3]).tolist() == [[2], [1]]
    assert (model.impact.slope, model.impact.law.tolist()) == (0.5, [[3, 4], [0.75, 0.25]])
    assert (model.space.scale, model.space.growth, model.space.region) == (2, 0.25, (0, 1, 40, 41))
    assert model.space.geographic
    assert model.adjacency.values.flatten().tolist() == [0.25, 0.125, 0, 0.0625]
    signed = th.load(STORED / "model-v2-link.safetensors")
    assert (signed.link, signed.branching_matrix(), signed.baseline.at([2]).item()) == (
        "relu",
        -0.5,
        2,
    )


@pytest.mark.parametrize(("version", "longest_lag"), [(5, None), (6, 8)])
def test_format_versions_5_and_6_open_whole(version, longest_lag):
    model = th.load(STORED / f"model-v{version}.safetensors")
    assert model.longest_lag == longest_lag
    assert (model.kernel.cutoff, model.kernel.endless) == (8, True)
    assert model.impact.gutenberg_richter[:4] == (1, 3.2, 3, 0.1)
    assert model.space.region == ((((179, 0), (-179, 0), (-179, 2)),),)
    assert (model.space.outside, model.space.rounding) == ("history", 0.01)
    assert model.space.background.bells.tolist() == [[180, 0.5, 20, 0.75]]


def test_the_parts_of_each_field_open_whole_from_format_version_5():
    def holds(values, *expected):
        return values.flatten().tolist() == pytest.approx(expected)

    epidemic, cascade, states, basis = (
        th.load(STORED / f"model-v5-{name}.safetensors")
        for name in ("epidemic", "cascade", "states", "basis")
    )
    assert holds(epidemic.kernel.probabilities, 0.25, 0.75)
    assert holds(epidemic.adjacency.numbers, 1.5, 0.5)
    assert holds(epidemic.adjacency.changes, 7)
    assert holds(epidemic.counting.weekday, 1, 1, 1, 1, 2, 0.5, 0.5)
    assert (epidemic.counting.dispersion, epidemic.counting.power) == (0.125, 1)
    assert (cascade.baseline.learn, cascade.adjacency.limit) == (True, 0.75)
    assert holds(cascade.baseline.root, 4)
    assert holds(cascade.branching_matrix(), 0.5)
    assert states.adjacency.name == "spread"
    assert holds(states.adjacency.weights, 0.25, 0.75)
    assert holds(states.adjacency.transitions, 0.75, 0.25, 0.5, 0.5)
    assert holds(basis.adjacency.amplitudes, 0.5)
    assert holds(basis.adjacency.shapes, 0.25, 0.75)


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
