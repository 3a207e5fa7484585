"""All that a model needs lies in its state, and nothing that is assigned to it is lost."""

import io
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchhawkes as th
from tests import own_parts as own
from tests.examples import awkward_events
from tests.left_open import EVENTS, PARTS, build
from torchhawkes import kernels
from torchhawkes.trainers.lightning.module import HawkesModule

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings(
    "ignore::torchhawkes.trainers.ConvergenceWarning",
    "ignore::torchhawkes.trainers.ExplosionWarning",
)
QUICK = {"max_epochs": 1, "steps_per_epoch": 3, "enable_progress_bar": False}


def through_a_file(state):
    torch.save(state, data := io.BytesIO())
    return torch.load(io.BytesIO(data.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", PARTS)
def test_what_a_fit_settles_travels_in_the_state_dict(name):
    fitted = th.fit(build(name), EVENTS).model
    as_safetensors = safetensors.torch.load(safetensors.torch.save(fitted.state_dict()))
    for state in (through_a_file(fitted.state_dict()), as_safetensors):
        (fresh := build(name)).load_state_dict(state)
        assert fresh(EVENTS) == fitted(EVENTS)
        assert all(map(torch.equal, fresh.state_dict().values(), fitted.state_dict().values()))
        assert (fresh.spectral_radius(), fresh.type_names) == (fitted.spectral_radius(), ["a", "b"])


@pytest.mark.filterwarnings("ignore::torchhawkes.models.marks.IncompletenessWarning")
def test_etas_on_ridgecrest(real_data, tmp_path):
    def etas():
        return th.Hawkes(1, kernels.PowerLaw(), impact=th.marks.Exponential("mag"))

    every = th.read_events(real_data / "ridgecrest.csv", marks=["mag"])
    keep = every.marks["mag"] >= 3
    events = th.Events(every.times[keep], start=None, marks={"mag": every.marks["mag"][keep]})
    fitted, fresh = th.fit(etas(), events).model, etas()
    fresh.load_state_dict(through_a_file(fitted.state_dict()))
    still = th.trainers.Lightning(th.losses.NLL(), 1e-12, **QUICK)
    th.fit(fitted, events, still, checkpoint=tmp_path / "last.ckpt")
    module = HawkesModule.load_from_checkpoint(tmp_path / "last.ckpt", model=etas())
    assert [fresh(events).item(), module.model(events).item()] == pytest.approx(
        [5134.24] * 2, abs=1e-2
    )


def test_a_lightning_checkpoint_brings_the_settings(tmp_path):
    trainer = th.trainers.Lightning(th.losses.NLL(), **QUICK)
    th.fit(build("reference"), EVENTS, trainer, checkpoint=tmp_path / "last.ckpt")
    module = HawkesModule.load_from_checkpoint(tmp_path / "last.ckpt", model=build("reference"))
    assert module.model.impact.reference == EVENTS.marks["mag"].min()


def test_a_checkpoint_of_version_1_brings_them_too():
    path = STORED / "checkpoint-v1-marks.ckpt"
    model = HawkesModule.load_from_checkpoint(path, model=build("reference")).model
    assert (model.impact.reference, model.type_names) == (EVENTS.marks["mag"].min(), ["a", "b"])


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("reference", "Exponential: reference="),
        ("power", "Power: reference="),
        ("cutoff", "PowerLaw: cutoff="),
        ("changes", "Give changes"),
        ("region", "region is set by a fit. Give one"),
        ("rkhs marks", "low and high are set by a fit. Give them"),
        ("rkhs space", "is set by a fit. Give one"),
        ("histogram", None),
        ("community", None),
    ],
)
def test_a_released_state_dict_loads_and_says_what_it_lacks(name, advice):
    state, expected = torch.load(STORED / "state_dicts-0.1.pt", weights_only=True)[name]
    (model := build(name)).load_state_dict(state)
    if advice:
        with pytest.raises(ValueError, match=advice):
            model(EVENTS)
    assert model.initialize(EVENTS)(EVENTS).item() == pytest.approx(expected)


def test_the_advice_for_a_released_state_dict_works():
    state, expected = torch.load(STORED / "state_dicts-0.1.pt", weights_only=True)["reference"]
    model = th.Hawkes(2, impact=th.marks.Exponential("mag", EVENTS.marks["mag"].min()))
    model.load_state_dict(state)
    assert model(EVENTS).item() == pytest.approx(expected)
    with pytest.warns(UserWarning, match="law of the marks"):
        model.spectral_radius()


def test_a_state_of_another_family_is_refused():
    with pytest.raises(ValueError, match="family 'power'"):
        build("reference").load_state_dict(build("power").state_dict())


def test_a_state_brings_its_own_edges():
    first, second = (
        th.Hawkes(3, adjacency=th.adjacency.Sparse(e, [0.1, 0.6]))
        for e in ([(0, 1), (2, 2)], [(1, 0), (0, 2)])
    )
    first(events := awkward_events())
    first.load_state_dict(second.state_dict())
    assert first(events) == second(events)


def test_a_model_of_conversions_keeps_its_features():
    truth = th.Conversions(bits=4)
    truth.set_effects("price", None, [0.5, -0.2])
    clicks = truth.simulate(50, features={"price": [1.0, 2.0]})
    (fresh := th.Conversions(bits=4)).load_state_dict(through_a_file(truth.state_dict()))
    assert fresh(clicks) == truth(clicks)


RATES = [0.2, 2.0]
SPACE = {"scale": 0.5, "region": (-2, 2, -2, 2)}
SETTINGS = {
    "baseline.phase": (lambda x: th.baselines.Periodic(7, 2, x, RATES), 0.0, 2.0),
    "baseline.period": (lambda x: th.baselines.Periodic(x, 2, 0, RATES), 7.0, 3.0),
    "baseline.changes": (lambda x: th.baselines.Piecewise(x, rate=RATES), [9.0], [30.0]),
    "baseline.times": (lambda x: th.baselines.Covariates(x, [0, 1], 1, 1), [0, 9], [0, 30]),
    "baseline.length": (lambda x: own.Shifts(x, RATES), 3.0, 5.0),
    "kernel.cutoff": (lambda x: kernels.PowerLaw(1.0, 1.5, x), 2.0, 9.0),
    "kernel.width": (own.Bare, 1.0, 3.0),
    "adjacency.mask": (lambda x: th.adjacency.Dense(0.3, x), None, [[1, 0], [1, 1]]),
    "impact.reference": (lambda x: th.marks.Exponential("mag", x, 1.0), 3.0, 4.0),
    "space.region": (
        lambda x: th.space.Gaussian(scale=0.5, region=x),
        (-2, 2, -2, 2),
        (-1, 3, -1, 1),
    ),
    "space.background": (lambda x: th.space.Gaussian(**SPACE, background=x), None, [[5, 1]]),
    "space.geographic": (lambda x: th.space.Gaussian(**SPACE, geographic=x), False, True),
}


@pytest.mark.parametrize("path", SETTINGS)
def test_a_setting_takes_effect_after_scoring(path):
    (kind, name), (part, first, second) = path.split("."), SETTINGS[path]
    model, expected = (th.Hawkes(2, **{kind: part(value)}) for value in (first, second))
    before = model(EVENTS)
    setattr(getattr(model, kind), name, second)
    assert before != model(EVENTS) == expected(EVENTS)


def test_a_setting_that_changes_in_place_takes_effect():
    model = th.Hawkes(2, baseline=th.baselines.Piecewise([9.0], rate=RATES))
    model(EVENTS)
    model.baseline.changes[0] = 30
    assert model(EVENTS) == th.Hawkes(2, baseline=th.baselines.Piecewise([30], rate=RATES))(EVENTS)


def test_whole_parts_can_be_assigned():
    given = {"kernel": kernels.Exponential([1.0, 3.0]), "adjacency": -0.1, "link": "relu"}
    model = th.Hawkes(2)
    for name, value in given.items():
        setattr(model, name, value)
    assert model(EVENTS) == th.Hawkes(2, **given)(EVENTS)
    model.link = None
    with pytest.raises(ValueError, match="link='relu'"):
        model(EVENTS)


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        (lambda: th.Hawkes(2), "num_types", 3),
        (lambda: th.Hawkes(2), "link", "tanh"),
        (lambda: th.Hawkes(2), "type_names", ["a"]),
        (lambda: th.Hawkes(2).kernel, "per_pair", True),
        (kernels.Exponential, "learn", False),
        (kernels.Exponential, "decay", 2.0),
        (kernels.Exponential, "density", print),
        (kernels.PowerLaw, "cutoff", 5.0),
        (kernels.RKHS, "offset", 1.0),
        (lambda: kernels.Distribution("Weibull"), "scale", 2.0),
        (lambda: th.baselines.Periodic(1.0), "bins", 3),
        (lambda: th.baselines.Periodic(1.0), "period", -1),
        (lambda: th.adjacency.Sparse([(0, 0)]), "mask", torch.ones(1, 1)),
        (lambda: th.adjacency.Sparse([(0, 0)]), "edges", torch.ones(1, 2)),
        (lambda: th.marks.Exponential("mag"), "learn", False),
        (lambda: th.marks.RKHS("mag"), "points", 3),
        (th.space.Gaussian, "region", (0, 0, 0, 0)),
    ],
)
def test_what_could_not_take_effect_is_refused(part, name, value):
    with pytest.raises(ValueError, match=name):
        setattr(part(), name, value)


def test_a_stratified_loss_follows_its_settings():
    loss, model = th.losses.StratifiedLSE(samples=50), th.Hawkes(2)
    loss(model, EVENTS)
    loss.samples = 10**6  # which takes every pair
    assert loss(model, EVENTS).item() == pytest.approx(th.losses.LSE()(model, EVENTS).item())


class Halved(th.adjacency.Sparse):
    @property
    def values(self):
        return super().values / 2


class Smooth(th.baselines.Constant):
    def at(self, times):
        return super().at(times) * 2


class Wider(th.space.Gaussian):
    def within(self, squares):
        return super().within(squares / 4)


def test_an_override_in_any_part_takes_effect_or_is_refused():
    edges = [(0, 0), (1, 0)]
    ours, theirs = Halved(edges, 0.8), th.adjacency.Sparse(edges, 0.4)
    assert torch.isclose(*(th.Hawkes(2, adjacency=part)(EVENTS) for part in (ours, theirs)))
    with pytest.raises(ValueError, match="Redefine levels"):
        th.Hawkes(1, baseline=Smooth())
    with pytest.raises(ValueError, match="within is not the mass of its sources"):
        th.Hawkes(1, space=Wider())


def test_format_version_4_opens_whole():
    model = th.load(STORED / "model-v4.safetensors")
    assert (type(model.kernel[0]), model.kernel[0].rate.tolist()) == (own.Erlang, [2])
    assert (model.kernel[1].family, model.kernel[1].loc.tolist()) == ("log_normal", [-0.5])
    assert (model.baseline.length, model.baseline.rate.tolist()) == (8, [[0.5], [2]])


@pytest.mark.slow
def test_loading_imports_nothing_that_the_file_names():
    code = f"import torchhawkes as th; th.load({str(STORED / 'model-v4.safetensors')!r})"
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=STORED.parents[1]
    )
    assert "'tests.own_parts.Erlang', which is not defined here" in run.stderr


class Careless(th.baselines.Constant):
    def __init__(self, level):
        super().__init__(2 * level)


class WithCode(th.baselines.Constant):
    def __init__(self, function):
        super().__init__()
        self.function = function


@pytest.mark.parametrize(
    ("part", "message"), [(Careless(1), "Set self.level"), (WithCode(abs), "holds no code")]
)
def test_what_could_not_be_loaded_is_refused_at_saving(part, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        th.Hawkes(1, baseline=part).save(tmp_path / "model")
