"""Places that repeat, as addresses and rounded coordinates do.

Two events at one place have a density without bound as the response narrows. So a fit would shrink
the width to nothing, and take every repeat for a child. Where most events repeat a place, a uniform
background is at fault too, since it cannot say that events keep to those places.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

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
