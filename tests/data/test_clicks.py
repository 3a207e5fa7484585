import numpy as np
import pandas
import polars as pl
import pytest
from scipy import stats

import torchhawkes as th
from torchhawkes.data import hashing
from torchhawkes.data.readers import sources

LOG = "10\t\t3\tab\n5\t12\t\tcd\n7\t7\t200\t\n\t9\t\t\n"


def test_a_value_has_one_slot_however_it_is_held():
    """Saved models depend on these very numbers."""
    columns = [
        [3, None],
        ["3", ""],
        np.array([3.0, np.nan]),
        pl.Series([3, None]),
        pandas.Series([" 3", None]),
    ]
    assert hashing.slots("Ad", ["é"], 22) == hashing.slots("ad", ["e\u0301"], 22)
    assert {tuple(hashing.slots("ad", own, 22)) for own in columns} == {(2606798, 906724)}


def test_slots_are_spread_evenly():
    slots = np.concatenate([hashing.slots(name, np.arange(50_000), 10) for name in "ab"])
    assert stats.chisquare(np.bincount(slots)).pvalue > 0.01


@pytest.mark.parametrize("size", [8, 2**20])
def test_a_log_like_criteos_in_pieces(tmp_path, monkeypatch, size):
    monkeypatch.setattr(sources.read_pieces, "__defaults__", (size,))
    (tmp_path / "log").write_text(LOG)
    clicks = th.read_clicks(tmp_path / "log", binned=[2])
    assert (clicks.times.tolist(), clicks.rows.tolist()) == ([5, 7, 10], [1, 2, 0])
    np.testing.assert_array_equal(clicks.conversions, [12, 7, np.nan])
    assert (clicks.unmatched.tolist(), clicks.end, clicks.feature_names) == ([9], 12, ["3", "2"])
    np.testing.assert_array_equal(clicks.slots[:, 0], hashing.slots("3", ["cd", "", "ab"], 22))
    assert len(set(clicks.slots[:, 1])) == 3
    (tmp_path / "log").write_text(LOG + "20\t19\t1\tx\n")
    with pytest.raises(ValueError, match=r"line 5.*before its click"):
        th.read_clicks(tmp_path / "log")


def test_dates_and_numeric_features(tmp_path):
    (tmp_path / "log").write_text("at,bought,price\n2024-03-01,,2.5\n2024-03-02,2024-03-04,1\n")
    clicks = th.read_clicks(tmp_path / "log", "at", "bought", numeric=["price"], unit="day")
    assert (clicks.conversions[1], clicks.values.tolist()) == (3, [[2.5], [1]])
    assert (clicks.until(2).num_conversions, clicks.feature_names) == (0, [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"conversions": [None, 1.5]}, "1.5 in row 1.*before its click"),
        ({"conversions": [9, None], "end": 5}, "row 0.*outside the window"),
        ({"features": {"ad": [1]}}, "1 of 2 entries"),
        ({"numeric": {"price": [1, np.nan]}}, "row 1"),
        ({"bits": 40}, "past the limit"),
    ],
)
def test_bad_clicks(arguments, message):
    with pytest.raises(ValueError, match=message):
        th.Clicks([1, 2], **arguments)
