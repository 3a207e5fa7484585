"""Simulated futures as catalogues of earthquakes: their largest events, and CSEP's file."""

import os
import warnings
from datetime import UTC, datetime
from typing import Any

import numpy as np

from torchhawkes.analysis.forecast.grids import places_of
from torchhawkes.analysis.inference.tables import event_table
from torchhawkes.core.checks import as_numpy, finite_array, finite_number
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.runtime.files import write_whole
from torchhawkes.runtime.forks import need_threads

RARE = 0.1  # below this, a probability is not just counted


def probability(model: Hawkes, paths: Events, above: float) -> float:
    """See `Forecast.probability`.

    Marks are independent, so every event up to a future's first large one had the same chance of
    being that. Counting those chances serves events so rare that no future holds one.
    """
    assert model.impact is not None
    marks, shares = as_numpy(model.impact.main.distribution())
    above = finite_number("above", above) - 1e-9
    if above > marks.max():
        warnings.warn(
            f"The law of the marks ends at {marks.max():.3g}, so the probability is zero by "
            "assumption. To allow larger ones, fit th.marks.Exponential(name, "
            "magnitudes=th.marks.GutenbergRichter(maximum=...)).",
            stacklevel=4,
        )
    offsets, large = as_numpy(paths.offsets), as_numpy(model.impact.main.column(paths)) >= above
    firsts = np.append(np.flatnonzero(large), len(paths))
    firsts = firsts[np.searchsorted(firsts, offsets[:-1])]
    chances = (np.minimum(firsts + 1, offsets[1:]) - offsets[:-1]).mean() * shares[
        marks >= above
    ].sum()
    return float(chances if chances < RARE else max(RARE, (firsts < offsets[1:]).mean()))


def write(
    model: Hawkes, paths: Events, path: str | os.PathLike[str], place: Any, origin: datetime | None
) -> None:
    """See `Forecast.write_catalogues`."""
    import polars as pl

    need_threads("Writing catalogues")
    assert model.impact is not None
    if (place is None) == (model.space is None):
        raise ValueError(
            "Catalogues need places. Pass place=(longitude, latitude) if the model has no space, "
            "and only then."
        )
    if origin is not None:
        origin = origin.astimezone(UTC) if origin.tzinfo else origin.replace(tzinfo=UTC)
        paths = paths.replace(origin=origin, unit=paths.unit or "day")
    if not (paths.origin and paths.unit):
        raise ValueError("Catalogues need dates. Pass origin=, the date of day zero.")
    if place is not None and (place := finite_array("place", place)).shape != (2,):
        raise ValueError("place must be two numbers: (longitude, latitude).")
    places = places_of(model, paths) if place is None else np.tile(place, (len(paths), 1))
    dates = event_table(paths.replace(marks={}))["date"]
    table = pl.DataFrame(
        {
            "lon": places[:, 0],
            "lat": places[:, 1],
            "mag": as_numpy(model.impact.main.column(paths)),
            "time_string": dates.dt.strftime("%Y-%m-%dT%H:%M:%S%.6f"),
            "depth": np.zeros(len(paths)),
            "catalog_id": as_numpy(paths.sequence_ids),
            "event_id": np.arange(len(paths)),
        }
    )
    # A future with no events is a row with nothing but its number.
    empty = pl.DataFrame({"catalog_id": np.flatnonzero(as_numpy(paths.offsets.diff()) == 0)})
    whole = pl.concat([table, empty], how="diagonal").sort("catalog_id", maintain_order=True)
    write_whole(path, whole.write_csv().encode())
