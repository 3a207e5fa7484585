"""Each part beyond the plain model is fitted, simulated, saved and analysed as that model is."""

import copy
import functools
from pathlib import Path

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from benchmarks import parts
from benchmarks.truths import CASES
from torchhawkes.analysis.inference.uncertainty import current_values

pytestmark = pytest.mark.filterwarnings("ignore:These lie on their boundary")
STORED_COLUMNS = {"type": "type", "marks": ["size", "mag", "x", "y", "age"], "categories": "venue"}
each = pytest.mark.parametrize("name", CASES)


@functools.cache
def fitted(name):
    events = CASES[name].events(1500)
    result = th.fit(CASES[name].blank(), events)
    assert result.converged
    return result.model, events


@each
def test_a_default_fit_ends_near_the_truth(name):
    model, events = fitted(name)
    gain = (model(events) - CASES[name].truth()(events)).item()
    assert -1 < gain < stats.chi2.isf(1e-3, model.degrees_of_freedom()) / 2


@each
def test_its_simulations_pass_its_residuals(name):
    assert th.goodness_of_fit(CASES[name].truth(), CASES[name].events(4000, 1)).pvalue > 0.002


@each
def test_its_gradients_agree_with_differences(name):
    th.testing.check_gradients(CASES[name].truth, CASES[name].events(100))


@each
def test_it_is_saved_whole(name, tmp_path):
    model, events = fitted(name)
    model.save(tmp_path / "model.safetensors")
    blank = CASES[name].blank()
    blank.load_state_dict(model.state_dict())
    for own in (th.load(tmp_path / "model.safetensors"), blank):
        assert_close(own(events), model(events))
        assert_close(current_values(own), current_values(model))
        assert_close(own.simulate(20).times, model.simulate(20).times)


@each
def test_float32_and_each_sequence_agree(name):
    model, events = fitted(name)
    assert_close(model(events, reduction="none").sum(), model(events))
    assert_close(copy.deepcopy(model).float()(events), model(events).float(), rtol=1e-4, atol=0.02)


@pytest.mark.parametrize("name", ["latent", "regimes", "by sequence", "exp", "spline", "detection"])
def test_a_fit_does_not_depend_on_the_unit_or_the_origin(name):
    def blank():
        if name == "detection":
            return th.Hawkes(
                1,
                th.kernels.PowerLaw(),
                None,
                None,
                th.marks.Exponential("mag"),
                detection=th.marks.Detection(),
            )
        return (
            th.Hawkes(1, recovery=th.recovery.Spline()) if name == "spline" else CASES[name].blank()
        )

    events = fitted(name + " recovery" * (name == "spline"))[1]
    other = events.replace(
        **{x: getattr(events, x) * 3600 + 1e6 for x in ("times", "starts", "ends")}
    )
    assert_close(
        *(th.fit(blank(), own).model.branching_matrix() for own in (events, other)),
        rtol=1e-3,
        atol=0,
    )


@pytest.mark.slow
@each
def test_it_has_every_answer(name, tmp_path):
    model, events = fitted(name)
    errors = th.standard_errors(model, events)
    assert all(own.isfinite().any() for key, own in errors.items() if key != "spectral_radius")
    assert th.verdict(model, events).grade in ("fits", "unsure")
    one = events.select([0])
    counts = th.forecast(model, one, 3.0, 400).counts.sum(1).double()
    futures = model.simulate(one.end + 3, 1, history=one, sequences=400)
    assert counts.mean().item() == pytest.approx(
        futures.num_scored / 400, abs=counts.std().item() / 3
    )
    assert th.posterior(model, events, 50, approximate=True).estimate(events).isfinite()
    assert th.edge_tests(model, events).pvalues.min() < 0.01
    th.report(model, events, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert [own for own in errors if own not in page] in ([], ["spectral_radius"])


@pytest.mark.slow
@each
def test_triton_agrees(name, use_backend):
    events, model = CASES[name].events(60), CASES[name].truth()
    found = []
    for backend in ("cpu", "triton"):
        device = use_backend(backend)
        value = model.to(device)(events.to(device))
        found.append(
            [own.cpu() for own in (value, *torch.autograd.grad(value, list(model.parameters())))]
        )
    assert_close(*found)


@pytest.mark.slow
@pytest.mark.parametrize("story", parts.MATCHING)
@pytest.mark.parametrize("weight", [0.0, 0.5])
def test_the_matching_part_tells_excitation_from_its_story(story, weight):
    radii = torch.tensor([parts.radii(story, seed, weight) for seed in range(5)]).median(0).values
    assert radii[0] > weight + 0.05
    assert radii[1].item() == pytest.approx(weight, abs=0.04)


@pytest.mark.parametrize("name", parts.RECORDS)
def test_it_beats_the_best_known_score(name, real_data):
    assert parts.chosen(real_data, name)[1] > parts.RECORDS[name][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: th.recovery.Piecewise([0.2], 0.3),
        lambda: th.baselines.Latent(2, True, 1.0, 20.0, 0.5),
        lambda: (
            th.baselines.Periodic(5, 2, rate=[0.3, 0.9])
            * th.baselines.Piecewise([99.0], rate=[1, 2])
        ),
        lambda: th.marks.Power("size", 1.0, 0.3) * th.marks.Categorical("side", ["a", "b"], 0.5),
    ],
)
def test_it_passes_the_checks_for_parts_of_ones_own(build):
    th.testing.check_part(build)


@each
def test_a_stored_file_opens_whole(name):
    """Its name has the log-likelihood that it gave those events when it was saved."""
    (path,) = (Path(__file__).parent / "stored" / "parts-v6").glob(f"{name.replace(' ', '_')}=*")
    events = th.read_events(path.parent / "events.csv", **STORED_COLUMNS, start=0, end=40)
    model = th.load(path)
    events = events.replace(types=events.types % model.num_types, type_names=model.type_names)
    assert model(events).item() == pytest.approx(float(path.stem.partition("=")[2]), abs=1e-5)
