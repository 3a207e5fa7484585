"""Residuals by time rescaling."""

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.models import Model
from torchhawkes.models.base import Predictor, checked_model


@torch.no_grad()
def residuals(model: Predictor, events: Observations) -> list[Tensor]:
    """Rescale the gaps between events by the intensity, which makes them Exp(1) if the model fits.

    A residual is the integral of a type's intensity from one of its scored events to the next.

    The first runs from the window's start. Sequences are laid end to end, with what is left after
    one's last event carried into the next, so that short ones do not favour short gaps.

    Args:
        model: A fitted model.
        events: The events to rescale.

    Returns:
        A tensor for each type, with a residual for each of its scored events.

    References:
        Ogata (1988), *Statistical models for earthquake occurrences and residual analysis for point
        processes*.

    Example:
        >>> poisson = th.Hawkes(1, baseline=2.0, adjacency=0.0)
        >>> th.residuals(poisson, th.Events([1.0, 1.5]))[0].tolist()
        [2.0, 1.0]
    """
    return checked_model(model).rescaled(recorded(events)).gaps


@torch.no_grad()
def pooled_residuals(model: Model, events: Events) -> Tensor:
    """All of `residuals`, with the types laid end to end too, so that rare ones bias nothing."""
    return pooled(*model.rescaled(events)[1:])


def pooled(gaps: list[Tensor], integrals: Tensor) -> Tensor:
    """The gaps of all types as one run, each type's leftover carried into the next one."""
    lengths = torch.tensor([len(own) for own in gaps], device=integrals.device)
    left = (integrals - torch.stack([own.sum() for own in gaps])).clamp(min=0)
    joined = torch.cat([*gaps, left.new_zeros(1)])
    return joined.index_add_(0, lengths.cumsum(0), left)[:-1]
