"""What the tests of fit look for in the residuals.

A probe is a function h of the past. Its statistic Σ h − ∫ h λ has a mean of zero under the model,
and its variance is estimated by Σ h², with both sums over the events.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

AGES = (1, 4, 16, 64)  # h is exp(-age × this), in the rescaled time since the type's last event
SCALES = (1, 4, 16, 64, 256)  # in events, over which an excess of events is averaged
WAVES = 6  # cosines over the window, which are the main components of a cumulative residual
PER_PROBE = 40  # the events that each scale, age or wave needs for its normal law to hold
EVENTS_AT_ONCE = 100_000


class Probes:
    """Those that suit so many residuals.

    Args:
        spare: How many parameters the baseline has beyond one for each type.
        unprompted: The share of the events that the baseline accounts for.

    Attributes:
        names: The test that each probe belongs to.
        biases: For each test, a bound on the squared bias, in standard deviations, that comes from
            fitting the spare parameters to few events each.
    """

    def __init__(self, size: int, num_types: int, spare: int, unprompted: float) -> None:
        longest = size / max(PER_PROBE * num_types, 8 * spare**2)
        self.ages = np.array([age for age in AGES if age == 1 or age * PER_PROBE <= size])
        self.scales = [scale for scale in SCALES if scale == 1 or scale <= longest]
        # Clusters make a record worth so many independent events, for the rate's slow changes.
        worth = size * min(1, unprompted) ** 2
        self.waves = np.arange(1, 1 + np.clip(worth // PER_PROBE, 1, WAVES))
        widths = (1 + len(self.ages), len(self.waves), len(self.scales), 1)
        factors = {"gaps": 0.5, "trend": 0, "dispersion": 2 * self.scales[-1], "independence": 1}
        self.names = np.repeat(list(factors), widths)
        self.biases = {name: factor * spare**2 / size for name, factor in factors.items()}

    def steadied(self, covariances: Array, plain: Array) -> Array:
        """``covariances``, rescaled so that the gaps' part of ``plain`` would be its exact mean.

        The sample's own Σ h² is small just when the statistic is, which would inflate the test.
        """

        def power(matrices: Array, exponent: float) -> Array:
            sizes, vectors = np.linalg.eigh(matrices)
            return vectors * sizes.clip(min=1e-9)[..., None, :] ** exponent @ vectors.mT

        ages, count = np.append(0, self.ages), 1 + len(self.ages)
        exact = plain[:, :1, :1] / (1 + ages + ages[:, None])
        change = np.tile(np.eye(len(self.names)), (len(plain), 1, 1))
        change[:, :count, :count] = power(exact, 0.5) @ power(plain[:, :count, :count], -0.5)
        return change @ covariances @ change.mT

    def terms(self, gaps: Array, times: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For each run of the pooled residuals: where it lies, h at its events, and its terms.

        Args:
            times: Those of the events that end the gaps.
        """
        from scipy.signal import lfilter

        places = np.empty(len(gaps))
        places[times.argsort(kind="stable")] = np.pi * np.arange(len(gaps)) / len(gaps)
        places, ranks = np.append(0, places[:-1]), np.append(0, np.exp(-gaps[:-1]) - 0.5)
        excess = np.append(0, 1 - gaps[:-1].clip(max=10))  # of events, over those expected
        pasts = [lfilter([1 / scale], [1, 1 / scale - 1], excess) for scale in self.scales]
        for first in range(0, len(gaps), EVENTS_AT_ONCE):
            run = slice(first, first + EVENTS_AT_ONCE)
            own = gaps[run, None]
            fading = np.exp(-own * self.ages)
            steady = np.column_stack(
                [np.cos(places[run, None] * self.waves), *(x[run] for x in pasts)]
            )
            heights = [np.ones_like(own), fading, steady, ranks[run, None] * fading[:, :1]]
            aged = fading - (1 - fading) / self.ages
            terms = [1 - own, aged, steady * (1 - own), ranks[run, None] * aged[:, :1]]
            yield run, np.hstack(heights), np.hstack(terms)
