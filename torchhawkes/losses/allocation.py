"""How a budget of pairs is shared among the strata, and how that adapts."""

import torch
from torch import Tensor

from torchhawkes.losses.strata import PairStrata, Sample

REMAINDER_SHARE = 0.02
# Of the rest: by each stratum's own spread; by its bucket's, so that an edge whose weight is now
# zero still gets a gradient; and evenly, so that no stratum is ever starved.
OWN_SHARE, BUCKET_SHARE, EVEN_SHARE = 0.6, 0.3, 0.1
# The spreads' shares are rounded to so many steps. Otherwise a change in their last digits, as from
# another thread count, moves a draw, which moves the spreads, until every draw differs.
SHARE_STEPS = 2**20


class Allocation:
    """Neyman's allocation, in proportion to each stratum's size times its terms' spread.

    The spreads are exponential moving averages over earlier samples only. So a sample's own values
    never affect its weights, and every estimate is unbiased.

    Args:
        smoothing: The weight of the newest sample in those averages. Zero never adapts.

    Attributes:
        moments: ``[3, G * G * B + 1]``, the averaged count, sum and sum of squares of the terms.
    """

    def __init__(self, strata: PairStrata, budget: int, smoothing: float) -> None:
        self.sizes, self.smoothing = strata.sizes, smoothing
        self.budget = min(budget, int(self.sizes.sum()))
        self.takes_all = self.budget == int(self.sizes.sum())
        self.adapts = (self.sizes > 0) & ~strata.is_remainder
        self.even = _shares(self.adapts.double())
        self.remainder = REMAINDER_SHARE * _shares((self.sizes * strata.is_remainder).sign())
        self.moments = self.sizes.new_zeros(3, self.sizes.numel() + 1)

    def expected(self) -> Tensor:
        """``[G, G, B]``, the mean number of draws from each stratum."""
        if self.takes_all:
            return self.sizes
        count, total, squares = self.moments[:, :-1].view(3, *self.sizes.shape)
        variance = (squares / count - (total / count).square()).nan_to_num().clamp(min=0)
        own = _shares(variance.sqrt() * self.sizes * self.adapts)
        own = _shares((own * SHARE_STEPS).round())
        by_bucket = _shares(own.sum((0, 1)) * self.adapts)
        mixed = _shares(OWN_SHARE * own + BUCKET_SHARE * by_bucket + EVEN_SHARE * self.even)
        wanted = self.budget * _shares((1 - REMAINDER_SHARE) * mixed + self.remainder)
        # A stratum gives no more than it has, and the others share what that leaves over.
        capped = wanted.minimum(self.sizes)
        spare = _shares(wanted * (wanted < self.sizes)) * (wanted - capped).sum()
        return (capped + spare).minimum(self.sizes)

    def adopt(self, moments: Tensor) -> None:
        """Go on from the `moments` of other events, for the buckets of lags that both have."""
        ours, groups = self.moments[:, :-1].view(3, *self.sizes.shape), self.sizes.shape[:2]
        if (moments.shape[1] - 1) % groups.numel() == 0:
            theirs = moments[:, :-1].reshape(3, *groups, -1)[..., : ours.shape[-1]]
            ours[..., : theirs.shape[-1]] = theirs.to(ours)

    def update(self, sample: Sample, terms: Tensor) -> None:
        """Take in the terms, ``[Q]``, that ``sample`` gave."""
        terms = terms.detach().double() * (sample.weights > 0)
        powers = torch.stack([torch.ones_like(terms), terms, terms.square()])
        newest = torch.zeros_like(self.moments).index_add_(1, sample.strata, powers)
        self.moments = self.moments.lerp(newest, self.smoothing)


def _shares(weights: Tensor) -> Tensor:
    """``weights`` scaled to sum to one; all zeros stay zeros."""
    return (weights / weights.sum()).nan_to_num()
