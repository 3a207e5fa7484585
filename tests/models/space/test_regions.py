import json

import numpy as np
import pytest
import shapely
import torch
from scipy import integrate

import torchhawkes as th
from tests.examples import estimates, etas
from torchhawkes.core.parameters import quantities

ELL = [(0, 0), (100, 0), (100, 40), (40, 40), (40, 100), (0, 100)]
HOLE = [(10, 10), (30, 10), (30, 20), (10, 20)]


def placed(x, y):
    marks = {"mag": np.full(len(x), 3.5), "x": x, "y": y}
    return th.Events(1 + np.arange(len(x)), marks=marks, end=len(x) + 1)


@pytest.mark.parametrize("kind", [th.space.Gaussian, th.space.PowerLaw])
def test_the_integral_over_a_concave_polygon_with_a_hole(kind):
    """The places: inside, in the hole, in the notch, on a corner, on an edge, and far away."""
    space = kind(region=[ELL[::-1], HOLE])
    places = torch.tensor([[5, 60], [20, 15], [50, 45], [40, 40], [70, 0], [300, -80.0]]).double()
    widths = torch.tensor([0.5, 4, 10, 30, 3, 100]).double()

    def mass(place, width, box):
        def density(y, x):
            square = ((x - place[0]) ** 2 + (y - place[1]) ** 2) / width**2
            shape = (
                np.exp(-square / 2) / 2
                if kind is th.space.Gaussian
                else 0.75 * (1 + square) ** -1.75
            )
            return shape / np.pi / width**2

        hints = [{"points": [place[n]], "epsabs": 1e-11} for n in (1, 0)]
        return integrate.nquad(density, [box[2:], box[:2]], opts=hints)[0]

    boxes = {(0, 100, 0, 40): 1, (0, 40, 40, 100): 1, (10, 30, 10, 20): -1}
    expected = [
        sum(sign * mass(place, width, box) for box, sign in boxes.items())
        for place, width in zip(places.tolist(), widths.tolist(), strict=True)
    ]
    np.testing.assert_allclose(space.inside(places, widths).detach(), expected, atol=1e-8)
    assert space.area() == 6200


def test_a_boundary_of_many_short_edges():
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    space = th.space.Gaussian(region=np.stack([np.cos(angles), np.sin(angles)], 1))
    found = space.inside(torch.zeros(1, 2).double(), torch.tensor([0.7]).double())
    assert found.item() == pytest.approx(1 - np.exp(-0.5 / 0.49), abs=1e-6)


def test_every_way_to_give_a_region_is_the_same(tmp_path):
    geometry = {"type": "Polygon", "coordinates": [[[*own, 0] for own in (*ELL, ELL[0])]]}
    features = {
        "type": "FeatureCollection",
        "features": [{"type": "Feature", "geometry": geometry}],
    }
    (tmp_path / "a.geojson").write_text("\ufeff" + json.dumps(features))
    halves = shapely.MultiPolygon([shapely.box(0, 0, 100, 40), shapely.box(0, 30, 40, 100)])
    events = etas(region=ELL).simulate(100)
    expected = etas(region=ELL)(events).item()
    for region in (np.array(ELL), torch.tensor(ELL), geometry, tmp_path / "a.geojson", halves):
        etas(region=region).save(tmp_path / "model")
        assert th.load(tmp_path / "model")(events).item() == pytest.approx(expected, abs=1e-6)
    square = etas(region=[(0, 0), (0, 100), (100, 100), (100, 0)])
    assert square(events).item() == pytest.approx(etas()(events).item(), abs=1e-6)


@pytest.mark.slow
def test_a_truth_in_a_polygon_with_a_grid_is_recovered():
    options = {"region": [ELL, HOLE], "background": [[1, 2, 1], [3, 1, 5]]}
    truth, model = etas(**options), etas(False, **options)
    events = truth.simulate(1500)
    assert shapely.intersects_xy(
        shapely.Polygon(ELL, [HOLE]), *(events.marks[n].numpy() for n in "xy")
    ).all()
    result = th.fit(model, events)
    assert (result.converged, result.passes < 30) == (True, True)  # by Newton's method
    errors = th.standard_errors(model, events)
    spreads = torch.cat([errors[name].flatten() for name in quantities(model)])
    assert ((estimates(model) - estimates(truth)).abs() < 3.5 * spreads).all()
    assert th.goodness_of_fit(model, events).pvalue > 0.001


def test_events_outside_trigger_and_are_not_scored():
    """Moving the window's start past an event makes it history, just as lying outside does."""
    model, events = etas(region=ELL, outside="history"), placed([41, 39, 38.5], [50, 50, 51.0])
    later = events.window(1.5, 4)
    missed = 1.5 + model.expected_counts(events.window(0, 1.5)).item() - 1.5
    assert model(events).item() == pytest.approx(model(later).item() - missed)
    assert model(events) > model(events.keep(torch.tensor([False, True, True])))
    assert th.losses.NLL()(model, events).item() == pytest.approx(-model(events).item() / 2)
    assert len(th.residuals(model, events)[0]) == 2


@pytest.mark.slow
def test_analyses_see_only_the_events_in_the_region(tmp_path):
    events, model = etas().simulate(600), etas(False, region=ELL, outside="history")
    count = int(((events.marks["x"] <= 40) | (events.marks["y"] <= 40)).sum())
    result = th.fit(model, events)
    assert model.baseline.rate.item() == pytest.approx(0.64, abs=0.12)
    assert model.expected_counts(events).item() == pytest.approx(count, rel=1e-4)
    assert th.report(result, events, tmp_path / "report.html").grade == "fits"
    page = (tmp_path / "report.html").read_text()
    assert all(
        x in page for x in (f"{count:,} events", "nothing triggered fall", "may fall", "b = ")
    )
    test = th.backtest(model, events, 100, 2, samples=50, refit=False)
    assert test.observed.sum() == model.observed(events).window(400, 600).num_scored
    assert model.space.contains(model.space.coordinates(th.decluster(model, events))).all()


@pytest.mark.parametrize(
    "region",
    [
        (179, -179, -20, -18),
        (179, 181, -20, -18),
        [(179, -20), (-179, -20), (-179, -18), (179, -18)],
        shapely.MultiPolygon([shapely.box(179, -20, 180, -18), shapely.box(-180, -20, -179, -18)]),
    ],
)
def test_the_date_line_is_no_edge(region):
    def build(region):
        return etas(region=region, geographic=True, scale=5.0)

    plain = build((9, 11, -20, -18))
    events = plain.simulate(200)
    moved = events.replace(marks=events.marks | {"x": (events.marks["x"] + 350) % 360 - 180})
    assert build(region)(moved).item() == pytest.approx(plain(events).item(), abs=1e-5)
    drawn = build(region).simulate(200).marks["x"]
    assert drawn.abs().min() >= 179
    assert (drawn.min() < 0) == (region != (179, 181, -20, -18))
    assert build(None).initialize(moved).space.area() == pytest.approx(plain.space.area(), rel=0.05)


def test_mistakes_are_named(tmp_path):
    def fit(events, region, **options):
        return th.fit(etas(False, region=region, geographic=True, **options), events)

    (tmp_path / "bad.json").write_text("{")
    iran, swapped = [(52, 26), (59, 25), (58, 29)], placed([27, 27.5, 26], [57, 57.5, 56])
    for run, message in [
        (lambda: etas(region=[(0, 0), (1, 1), (1, 0), (0, 1)]), r"crosses itself.*0\.5 0\.5"),
        (lambda: etas(region=[(0, 0), (1, 1), (2, 2)]), "no area"),
        (lambda: etas(region=[(0, 0), (1, 1), (2, np.nan)]), "finite"),
        (lambda: etas(region=np.random.default_rng(0).random((10_001, 2))), "limit is 10,000"),
        (lambda: etas(region={"type": "Point", "coordinates": [0, 0]}), "type 'Point'"),
        (lambda: etas(region={"type": "Polygon"}), "not valid GeoJSON"),
        (lambda: etas(region=tmp_path / "bad.json"), "Cannot read the region"),
        (lambda: etas(region=[(33, -117), (34, -117), (34, -116)], geographic=True), "swapped"),
        (lambda: fit(placed([33, 34.0], [-117, -116.0]), None), "swapped"),
        (lambda: fit(placed([33, 34.0], [-117, -116.0]), (-118, -115, 32, 35)), "swapped"),
        (lambda: fit(swapped, iran), "outside.*longitude and latitude are swapped"),
        (lambda: fit(swapped, iran, outside="history"), "none of the 3.*are swapped"),
        (lambda: fit(placed([1, 2.0], [1, 2.0]), iran, outside="history"), "none of the 2.*Check"),
        (lambda: fit(placed([1, 2.0], [1, 2.0]), iran), "none of the 2.*Check"),
        (lambda: etas(outside="drop"), "outside"),
        (lambda: etas(tolerance=1), "tolerance"),
    ]:
        with pytest.raises(ValueError, match=message):
            run()


@pytest.mark.parametrize(
    "region",
    [
        shapely.box(-100, -10, 100, 10),
        {"type": "Polygon", "coordinates": [[[-150, -20], [170, -20], [10, 40], [-150, -20]]]},
    ],
)
def test_an_edge_in_geojson_is_straight_however_wide(region):
    space = th.space.Gaussian(region=region, geographic=True)
    places = torch.tensor([[0.0, 0.0], [180.0, 0.0]], dtype=torch.float64)
    assert space.contains(places).tolist() == [True, False]
