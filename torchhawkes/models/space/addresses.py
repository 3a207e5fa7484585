"""Places that repeat, as addresses and rounded coordinates do.

Two events at one place have a density without bound as the response narrows. So a fit would shrink
the width to nothing, and take every repeat for a child. Where most events repeat a place, a uniform
background is at fault too, since it cannot say that events keep to those places.

Rounded coordinates are spread over their cells again, which leaves a density that is a true one.

- If the coordinates lie on a grid, it sets `rounding` to the grid's step. Each event is moved to an
  even point of its cell, which depends on its time and place alone, and the response is widened by
  what that adds. Rates and lags then come out as they would from exact places, but a response that
  is much narrower than a cell cannot be measured.
- Otherwise they are addresses. It takes a `resolution` from the distances between them, and the
  response is no sharper than a bell of that width. If over half of the events repeat a place, a
  uniform background is also replaced by the events' own density.
"""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from torchhawkes.data.grids import find_tick
from torchhawkes.models.space.regions import Outline

MANY = 0.02  # of the events. With fewer repeats, a fit stays at the optimum that the others show.
MOST = 0.5
ELSEWHERE = 0.02  # of the background, for places that have had no event yet
MAX_CELLS = 500  # along an axis


class Repeats(NamedTuple):
    """A ``share`` of the events repeat a place, of which the ``busiest`` has ``most`` events."""

    share: float
    resolution: float
    busiest: int
    most: int

    @property
    def are_addresses(self) -> bool:
        return self.share > MOST

    def background(self, spots: Any, size: Any) -> Any:
        """The events' density, in cells with the area of the narrowest response."""
        cells = (size / (np.sqrt(2 * np.pi) * self.resolution)).round().clip(1, MAX_CELLS)
        counts = np.histogramdd(spots, cells.astype(int), [(0, own) for own in size])[0]
        return counts + ELSEWHERE * counts.mean()

    def warn(self, places: Any, is_in_km: bool, is_uniform: bool) -> None:
        x, y = places[self.busiest]
        follows = ", and the background follows the events' own density" * (
            is_uniform and self.are_addresses
        )
        warnings.warn(
            f"{self.share:.0%} of the events repeat the place of an earlier one, and ({x:.8g}, "
            f"{y:.8g}) has {self.most}. So the places were given a resolution of "
            f"{self.resolution:.3g}{' km' * is_in_km}{follows}. To choose, pass resolution= and "
            "background= to the space.",
            stacklevel=2,
        )


def find_repeats(spots: Any) -> Repeats | None:
    """The resolution is a low quantile of the distances between neighbouring places."""
    from scipy.spatial import KDTree

    distinct, firsts, counts = np.unique(spots, axis=0, return_index=True, return_counts=True)
    share = 1 - len(distinct) / len(spots)
    if share < MANY or len(distinct) < 2 or len(spots) - len(distinct) < 3:
        return None
    nearest = KDTree(distinct).query(distinct, 2)[0][:, 1]
    return Repeats(
        share, float(np.quantile(nearest, share / 2)), firsts[counts.argmax()], counts.max()
    )


def find_rounding(places: Any) -> float | None:
    """The step of both coordinates, with a warning, if rounding to it makes places repeat."""
    steps = [find_tick(own := np.unique(axis), np.array([0, len(own)])) for axis in places.T]
    if not (steps[0] and steps[1] and np.isclose(steps[0] / steps[1], 1, 1e-4)):
        return None
    found = find_repeats(places)
    if not (found and found.resolution < 1.5 * steps[0]):
        return None
    warnings.warn(
        f"{found.share:.0%} of the events repeat the place of an earlier one, since coordinates "
        f"are rounded to {steps[0]:g}. So that is their resolution, and each is moved to a point "
        "of its cell. A spread much narrower than a cell cannot be measured. To choose, pass "
        "rounding= to the space.",
        stacklevel=2,
    )
    return float(f"{steps[0]:.8g}")


def unrounded(places: Any, times: Any, step: float, outline: Outline) -> Any:
    """Each at an even point of its cell, on its own side of the region's boundary.

    The point follows from the event's time and place alone, so it is the same in every window.
    """
    from torchhawkes.data.hashing import scrambled

    bits = np.zeros(len(times), np.uint64)
    for column in (times, *places.T):
        bits = scrambled(bits ^ (column + 0.0).view(np.uint64))
    offsets = (np.stack([bits >> 32, bits & 0xFFFFFFFF], 1) / 2**32 - 0.5) * step
    found, own = places.copy(), outline.unwrapped(places)
    was_inside = outline.covers(own)
    for signs in itertools.product([-1, 1], repeat=2):
        is_fine = outline.covers(own + signs * offsets) == was_inside
        found[is_fine] = (places + signs * offsets)[is_fine]
    return found
