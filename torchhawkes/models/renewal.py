"""The mean count in each bin, given the earlier bins, and the likelihood that follows.

An event is taken to lie anywhere in its bin, evenly, which gives each earlier bin a weight. Its
children in its own bin are not known apart from it. Those of its own type, with all of their own,
raise the bin's mean by the factor 1 / (1 - their expected number). Those of other types count in
the next bin, so that each type's mean depends on its own parameters alone.
"""

import math
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.core.checks import OutOfRange
from torchhawkes.data import Bins, Events
from torchhawkes.data.bins import SLACK
from torchhawkes.kernels import Kernel
from torchhawkes.kernels.numerics.truncated import conditioned
from torchhawkes.models.adjacency import Reproduction
from torchhawkes.models.composition import Composition
from torchhawkes.models.counting import Counting, Poisson
from torchhawkes.models.counting.base import weekdays
from torchhawkes.models.counting.mixtures import Known, Mixed

MAX_PAIRS = 200_000_000  # of a count and an earlier bin within the kernel's reach
# The children that an event may have in its own bin: of all types, and of any one other type.
MOST_WITHIN, MOST_ACROSS = 0.2, 0.02


def log_likelihood(model: Composition, bins: Bins, is_apart: bool = False) -> Tensor:
    """Σ log P(count | the earlier counts) over the scored bins: in all, or for each sequence."""
    found = predictive(model, bins).log_probabilities()
    return (found.sum((1, 2)) if is_apart else found.sum()).to(model.dtype)


def law(model: Composition) -> Counting:
    """The model's, or else Poisson's."""
    return model.counting or Poisson()


def means(model: Composition, bins: Bins) -> Tensor:
    """``[S, B, D]`` in float64."""
    return predictive(model, bins).means


def predictive(model: Composition, bins: Bins) -> Known:
    """The law of each count, given the earlier bins."""
    own = Renewal(model, bins.edges, periods(bins))
    expected = own.means(earlier(bins.sources, own.reach), bins.imported)
    if model.baseline.hidden is None:
        return Known(law(model), bins, expected)
    scaled = (own.factors * own.background / (1 - own.within)).expand_as(expected)
    return Mixed(law(model), bins, expected, scaled, model.baseline.hidden)


@torch.no_grad()
def require_narrow_bins(model: Composition, bins: Bins) -> None:
    """Raise if so many children share their parent's bin that a fit by bins is biased."""
    children = Renewal(model, bins.edges, periods(bins)).same_bin()
    most, across = children.sum(0).max().item(), children.clone().fill_diagonal_(0).max().item()
    if most > MOST_WITHIN or across > MOST_ACROSS:
        raise ValueError(
            f"The bins are too wide for a fit by bins: an event has about {most:.2g} children "
            "within its own bin, so the weights would be wrong. Leave out the counting part and "
            "the loss, so that th.trainers.MCEM fits the counts. Or use narrower bins, or a kernel "
            "that starts in the next bin, such as th.kernels.SerialInterval."
        )


def periods(bins: Bins) -> Events:
    """Each bin as the window of a sequence with no events, for the integrals of step functions."""
    return bins.outline.remember(
        "periods", id(bins.edges), lambda: as_windows(bins.edges, bins.outline)
    )


def as_windows(edges: Tensor, axis: Events) -> Events:
    """As `periods`, for any edges on this axis."""
    offsets = axis.offsets.new_zeros(len(edges))
    return axis.replace(offsets=offsets, starts=edges[:-1], ends=edges[1:])


def earlier(sources: Tensor, reach: int) -> Tensor:
    """``[S, B, D, reach]``, the counts before each bin, with the oldest first."""
    _require_few(sources.numel() * reach)
    return pad(sources, (0, 0, reach, 0)).unfold(1, reach, 1)[:, :-1]


def lag_weights(kernel: Kernel, edges: Tensor) -> Tensor:
    """``[B, R + 1, T, S, K]``, the share of an earlier bin's children that fall in each bin.

    The oldest comes first, and the bin itself last. Even bins have one row for all.
    """
    widths = edges.diff()
    least = widths.min().item()
    reach = min(len(widths), math.ceil(min(kernel.window().item() / least, 1e18)) + 1)
    steps = torch.arange(reach + 2).to(edges)
    if widths.max() <= least * (1 + SLACK):
        rows = steps[None] * widths.mean()
    else:
        _require_few(10 * len(widths) * reach)
        rows = torch.cat([edges[0] - least * steps[1:-1].flip(0), edges]).unfold(0, reach + 2, 1)
    at_lows, at_highs = kernel.overshoot(rows[:, -2:].T[..., None] - rows)
    return ((at_lows - at_highs).diff(dim=1) / rows.diff()[..., None, None, None]).clamp(min=0)


class Renewal:
    """A model's values on some bins. Make a new one after each step.

    Attributes:
        reach: How many earlier bins count.
        within: ``[B, D]``, how many children of its own type an event has in its own bin.
    """

    def __init__(self, model: Composition, edges: Tensor, windows: Events) -> None:
        if model.link or model.gains() or model.mark_names or model.covariate_names:
            raise ValueError(
                "Counts by bins take no link, marks, states, space, recovery or covariates of "
                "sequences. Use a model without them, or MCEM, which takes marks."
            )
        adjacency = cast(Reproduction, model.adjacency)  # if it varies
        size, widths = (len(edges) - 1, model.num_types), edges.diff()[:, None]
        self.background = model.baseline.on(windows).by_sequence()
        self.numbers = edges.new_ones(()).expand(size)
        if adjacency.varies_by:
            self.numbers = adjacency.steps(windows).by_sequence(adjacency.levels()) / widths
        weights = (adjacency.mixing if adjacency.varies_by else adjacency.values).double()
        kernel, weights = conditioned(model.kernel, weights, lambda: (edges[-1] - edges[0]).item())
        lags = lag_weights(kernel, edges)
        self.reach, own, lags = lags.shape[1] - 1, lags[:, -1], lags[:, :-1]
        shares = own.expand(-1, size[1], size[1], -1).diagonal(dim1=1, dim2=2)
        self.within = self.numbers * (weights.diagonal() * shares).sum(1)
        if self.within.max() >= 1:
            raise OutOfRange(
                "An event has one child or more within its own bin, so the counts would explode. "
                "Lower the weights, use narrower bins, or use MCEM."
            )
        self._own = (weights, own)
        if size[1] > 1:  # further components carry the other types' children to the next bin
            moved = pad(own.roll(1, 0)[:, None], (0, 0, 0, 0, 0, 0, self.reach - 1, 0))
            others = weights * (1 - torch.eye(size[1]).to(weights))[..., None]
            lags, weights = torch.cat([lags, moved], -1), torch.cat([weights, others], -1)
        self.factors = edges.new_ones(()).expand(size)
        if (week := law(model).weekday) is not None:
            days = weekdays(edges, windows)
            self.factors = week.double()[days, None].expand(size)
            lags = _evened(
                lags, week.double()[(days[:, None] + torch.arange(-self.reach, 0).to(days)) % 7]
            )
        self.lags, self.weights = lags, weights

    def same_bin(self) -> Tensor:
        """``[D, D]``, by target and source, an event's children in its own bin, on average."""
        weights, shares = self._own
        return self.numbers.mean(0)[:, None] * (weights * shares.mean(0)).sum(2)

    def triggered(self, past: Tensor, rows: slice = slice(None)) -> Tensor:
        """``[S, B, D]``, the children of the ``past``, from `earlier`, before any R(t)."""
        lags = self.lags if len(self.lags) == 1 else self.lags[rows]
        return torch.einsum(
            "sbijk,ijk->sbi", torch.einsum("sbjr,brijk->sbijk", past, lags), self.weights
        )

    def means(
        self, past: Tensor, imported: Any = 0.0, rows: slice = slice(None), level: Any = 1.0
    ) -> Tensor:
        """``[S, B, D]``, for the bins in ``rows``, where ``level`` multiplies the baseline."""
        within, triggered = self.within[rows], self.numbers[rows] * self.triggered(past, rows)
        first = level * self.background[rows] + triggered + within * imported
        return self.factors[rows] * first / (1 - within)


def _evened(lags: Tensor, factors: Tensor) -> Tensor:
    """The weights, scaled so that the weekdays' ``factors`` cancel in their sum.

    Dividing each count by its own factor would fail for a day on which nothing is reported.
    """
    _require_few(len(factors) * lags[0].numel())
    usual = (lags * factors[..., None, None, None]).sum(1, keepdim=True)
    return lags * lags.sum(1, keepdim=True) / (usual + 1e-100)


def _require_few(pairs: int) -> None:
    if pairs > MAX_PAIRS:
        raise OutOfRange(
            f"The counts and the kernel's reach make {pairs:.3g} pairs of bins, past the limit of "
            f"{MAX_PAIRS:.0e}. Use wider bins, or a kernel that ends sooner."
        )
