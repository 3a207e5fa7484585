"""Rounded times: what a gap on a grid stands for, and warnings where that is ignored.

- A gap g. With no resolution: Is scored by its density. With a tick r: Is scored by the probability
  of a wait from g − r/2 to g + r/2. For a gap of zero that is from 0 to r/2.
- Its type. With no resolution: Has its share of the intensity at g. With a tick r: Has its share of
  the intensity's integral over that interval.
- Events with equal times. With no resolution: Do not excite each other. Each has the intensity just
  before the first of them, in the loss, in `intensity`, and in a law at a lag of zero. With a tick
  r: Came in the order given, so each sees those before it.
- The gap up to `end`. With no resolution: Is scored by the probability of no event in it. With a
  tick r: Likewise, up to half a tick past the last tick in the window, unless `end` is the last
  event's time.
- `law.sample`. With no resolution: Gives exact gaps. With a tick r: Gives gaps that are rounded to
  the tick.

On a fine grid, the loss with a resolution is the one without it, less log r for each event.
"""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.data.grids import find_tick

COARSEST = 0.01  # of the mean gap, for the rounding of the times by their own type
FINEST = 1e-3  # of the median gap. A finer grid does no harm.
SAMPLE = 4096  # times, in which a grid is looked for
SLACK = 1e-3  # of a tick, by which a time on the grid may miss it


class RoundingWarning(UserWarning):
    """Warns that times are rounded, but are scored as if they were exact.

    A flexible model can then gain any likelihood by putting spikes on the ticks. Pass the tick as
    the ``resolution`` of `HawkesHead`.

    Example:
        >>> import warnings
        >>> days, types = torch.tensor([[1.0, 2.0, 2.0, 4.0]]), torch.zeros(1, 4).long()
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     loss = th.nn.HawkesHead(8, num_types=1)(torch.zeros(1, 4, 8), days, types)
        >>> caught[0].category is th.nn.RoundingWarning
        True
    """

    comes_with_each_batch = True  # so the command line prints it only once


def interval(gaps: Tensor, resolution: float) -> Tensor:
    """``[..., 2]``, the least and the greatest wait that rounds to each gap."""
    return torch.stack([(gaps - resolution / 2).clamp(min=0), gaps + resolution / 2], -1)


def waited(gaps: Tensor, resolution: float | None) -> Tensor:
    """The least wait for the next event, if a window has closed ``gaps`` after the latest one.

    A window includes its end, so on a grid that is the upper edge of the last tick within it. A
    window that closes at an event says nothing of what follows.
    """
    if resolution is None:
        return gaps
    return ((gaps / resolution + SLACK).floor() + 0.5) * resolution * (gaps > 0)


def warn_of_type(times: Tensor, mask: Tensor) -> None:
    """Warn if the type of the real ``times`` is too coarse."""
    if not times.is_floating_point() or times.dtype == torch.float64:
        return
    own, follows = times.double(), mask & pad(mask, (1, 0))[:, :-1]
    gaps, largest = (own - own.roll(1, 1)).where(follows, 0.0), own.where(follows, 0.0).abs()
    total, count, most = torch.stack([gaps.sum(), follows.sum(), largest.max()]).tolist()
    step = torch.finfo(times.dtype).eps * most
    # If every gap is zero, they are either true ties or were all rounded away.
    if step > (COARSEST * total / count if total else 1.0):
        warnings.warn(
            f"times are {times.dtype}, which rounds them by over {COARSEST:.0%} of their mean gap, "
            "so the loss is not that of the true times. Pass them as float64, or subtract each "
            "sequence's start before you convert them.",
            RoundingWarning,
            stacklevel=2,
        )


def warn_of_grid(times: Tensor, mask: Tensor) -> None:
    """Warn if some gaps between the real ``times`` are zero, or if they lie on a grid."""
    times, mask = times.cpu(), mask.cpu()
    times = times if times.dtype == torch.float32 else times.double()
    gaps = times.diff()[mask[:, 1:] & mask[:, :-1]]
    offsets = pad(mask.sum(1).cumsum(0), (1, 0))
    tick = find_tick(times[mask][:SAMPLE].numpy(), offsets.numpy()) if len(gaps) else None
    tick = tick if tick and tick >= FINEST * gaps[:SAMPLE].median() else None
    if tick or (gaps == 0).any():
        found = f"The gaps are multiples of {tick:.4g}" if tick else "Some gaps are zero"
        warnings.warn(
            f"{found}, so the times were rounded, and their density has no bound. Give the head "
            f"resolution={f'{tick:.6g}' if tick else '<the tick>'} to score the probability of "
            "each interval instead. On the command line, that is head.resolution.",
            RoundingWarning,
            stacklevel=2,
        )
