"""Published fits of real catalogues, and forecasts from them."""

import pytest

import torchhawkes as th
from benchmarks import earthquakes
from torchhawkes import kernels

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchhawkes.trainers.ExplosionWarning",
    "ignore::torchhawkes.models.marks.IncompletenessWarning",
)


@pytest.mark.parametrize("name", earthquakes.PUBLISHED)
def test_the_fits_of_r(name, real_data):
    (*found, score), (*published, best) = (
        earthquakes.as_in_r(real_data, name)[0],
        earthquakes.PUBLISHED[name],
    )
    assert found == pytest.approx(published, rel=0.03)
    assert score == pytest.approx(best, abs=3)


@pytest.fixture
def miyagi(real_data):
    options = {"marks": ["magnitude"], "where": "magnitude >= 2.5", "start": 0.01, "end": 18.68}
    return th.read_events(real_data / "quakes_miyagi.csv", **options)


def aftershocks(events, has_baseline=False, cutoff="span", **impact):
    impact = th.marks.Exponential("magnitude", 6.2, **impact)
    model = th.Hawkes(
        1, kernels.PowerLaw(cutoff=cutoff), None if has_baseline else 0.0, impact=impact
    )
    if not has_baseline:
        model.baseline.quantity.hold()
    assert th.fit(model, events).converged
    return model


def omori(model):
    """K, c and p."""
    offset, exponent = model.kernel.offset.item(), model.kernel.exponent.item()
    return [model.triggering([1.0]).item() * (1 + offset) ** exponent, offset, exponent]


def test_the_three_fits_of_miyagi(miyagi):
    alone = aftershocks(miyagi, slope=50.0, learn=False)  # so that only the mainshock triggers
    assert omori(alone) == pytest.approx([95.376, 0.059600, 0.97406], rel=1e-4)
    bare, whole = aftershocks(miyagi), aftershocks(miyagi, has_baseline=True)
    assert [*omori(bare), bare.impact.slope.item()] == pytest.approx(
        [69.845, 0.040761, 1.00244, 2.8263], rel=1e-4
    )
    assert whole.baseline.rate.item() == pytest.approx(1.1803, rel=1e-3)
    scores = [model(miyagi).item() for model in (alone, bare, whole)]
    assert scores == pytest.approx([1802.3242, 1806.1607, 1806.3088], abs=1e-3)


def test_the_first_day_of_miyagi_forecasts_its_week(miyagi):
    day, medians = miyagi.window(0.01, 1), []
    for cutoff in ("span", 1000):
        model = aftershocks(day, cutoff=cutoff)
        before, after = model.intensity(day, [0.9999, 1.0001])[:, 0].tolist()
        assert after == pytest.approx(before, rel=0.01)
        ahead = th.forecast(model, day, 7, 20_000)
        assert ahead.interval()[0] < miyagi.window(1, 8).num_scored == 204 < ahead.interval()[1]
        medians.append(ahead.quantile(0.5).item())
    assert medians == pytest.approx([178, 178], rel=0.15)


def test_ridgecrest_does_not_repeat_its_mainshock(real_data):
    events = th.read_events(real_data / "ridgecrest.csv", marks=["mag"], where="mag >= 3")
    model = th.Hawkes(1, kernels.PowerLaw(cutoff="span"), impact=th.marks.Exponential("mag"))
    with pytest.warns(th.marks.IncompletenessWarning, match="after the one of 7.1"):
        th.fit(model, events)
    ahead = th.forecast(model, events, 7)
    assert (ahead.paths.marks["mag"] >= 7.1).sum() <= 5
    assert ahead.interval()[0] < ahead.mean < ahead.interval()[1]
    assert ahead.probability(7.1) < 0.003


@pytest.mark.long
def test_san_jacinto_scores_as_well_as_earthquakenpp(real_data):
    """The model is the one that scored best on 2014 and 2015."""
    chosen = ("Two power laws", "Cross-validated", earthquakes.TEST)
    in_time, in_space, _ = earthquakes.jacinto_scores(real_data, *chosen)
    assert in_time >= 1.133
    assert in_space >= -5.398


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchhawkes.models.marks.IncompletenessWarning")
def test_ridgecrest_reaches_its_maximum_through_the_triton_ops(real_data, use_backend):
    every = th.read_events(real_data / "ridgecrest.csv", marks=["mag"])
    keep, device = every.marks["mag"] >= 3, use_backend("triton")
    events = th.Events(every.times[keep], start=None, marks={"mag": every.marks["mag"][keep]})
    model = th.Hawkes(1, th.kernels.PowerLaw(), impact=th.marks.Exponential("mag")).to(device)
    assert th.fit(model, events.to(device)).converged
    assert model(events.to(device)).item() == pytest.approx(5134.24, abs=0.005)
