import numpy as np
import polars as pl
import pytest
from torch.testing import assert_close

import torchhawkes as th
from tests import intensities
from torchhawkes import marks

FACTORS = {"lit": 1.0, "dark": 0.25, "otc": 2.0}
SIZES, VENUES = [1.0, 4.0, 9.0, 2.0], ["dark", "lit", "otc", "dark"]
TRADES = th.Events([0.2, 0.7, 1.5, 1.9], end=3, marks={"size": SIZES, "venue": VENUES})


def model():
    venue = marks.Categorical("venue", list(FACTORS), [0.25, 2.0], shares=[5, 4, 1])
    return th.Hawkes(
        1, th.kernels.Exponential(2.0), 0.5, 0.3, marks.Power("size", 1.0, 0.5) * venue
    )


def test_the_likelihood_agrees_with_quadrature():
    def intensity(time, i, s):
        each = zip(time - TRADES.times.numpy(), SIZES, VENUES, strict=True)
        return 0.5 + sum(
            0.6 * np.exp(-2 * lag) * x**0.5 * FACTORS[y] for lag, x, y in each if lag > 0
        )

    assert model()(TRADES).item() == pytest.approx(intensities.log_likelihood(TRADES, intensity))
    assert model().triggering([0.5], [4.0, "dark"]).item() == pytest.approx(0.3 / np.e)


def test_labels_decide_and_not_their_numbering(tmp_path):
    th.write_table(th.event_table(TRADES), tmp_path / "trades.csv")
    assert pl.read_csv(tmp_path / "trades.csv")["venue"].to_list() == VENUES
    read = th.read_events(tmp_path / "trades.csv", marks="size", categories="venue", start=0, end=3)
    assert_close(model()(read), model()(TRADES))
    other = th.Events([1.0], end=2, marks={"size": [1.0], "venue": ["otc"]})
    assert_close(model()(th.Events.concat([other, TRADES])), model()(other) + model()(TRADES))
    continued = model().simulate(9, history=TRADES)
    assert th.event_table(continued)["venue"].to_list()[:4] == VENUES


def test_a_fit_keeps_the_joint_law():
    """Large trades are all dark, so drawing the two apart would give another mean effect."""
    rng = np.random.default_rng(0)
    sizes = rng.choice([1.0, 16.0], 400)
    given = {"size": sizes, "venue": np.where(sizes > 1, "dark", "lit")}
    own = model().initialize(th.Events(rng.uniform(0, 400, 400), marks=given))
    assert own.mean_impact().item() == pytest.approx(1.0)
    table = th.event_table(own.simulate(500))
    assert ((table["size"] > 1) == (table["venue"] == "dark")).all()
    assert (table["size"] > 1).mean() == pytest.approx(0.5, abs=0.1)


def test_a_store_keeps_the_labels_or_refuses_them(tmp_path):
    assert_close(model()(th.Store.of(TRADES)), model()(TRADES))
    with pytest.raises(ValueError, match="would lose 'venue'"):
        th.Store.write(TRADES, tmp_path / "store")


def test_numbers_may_stand_for_categories():
    impact = marks.Categorical("code", [7, 3], [0.5])
    assert impact(impact.column(th.Events([1, 2], marks={"code": [3, 7]}))).tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: model()(th.Events([1], marks={"size": [1], "venue": ["new"]})),
            "'new', which the model has not seen",
        ),
        (lambda: th.Hawkes(1, impact=marks.Exponential("venue"))(TRADES), "is text.*Categorical"),
        (lambda: marks.Power("size") * marks.Exponential("size"), "comes twice"),
        (lambda: marks.Categorical("venue", factors=[1, 2]), "Give the categories"),
        (
            lambda: th.fit(
                th.Hawkes(1, impact=marks.Categorical("x")),
                th.Events([1, 2.5], marks={"x": [1, 1]}),
            ),
            "1 distinct",
        ),
    ],
)
def test_what_cannot_serve_says_why(call, words):
    with pytest.raises(ValueError, match=words):
        call()
