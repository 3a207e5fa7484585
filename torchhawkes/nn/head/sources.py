"""The shapes in time that a head's intensity is a weighted sum of."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.nn.head.histograms import Hazards


class Sources(NamedTuple):
    """A constant, K fading exponentials, M log-normals and any histograms, in that order.

    Leading dimensions are a batch, which shares the histograms. Lags are ``[..., Q]``.
    """

    decay: Tensor  # [..., K]
    centres: Tensor  # [..., M], the logarithms of the log-normals' medians
    widths: Tensor  # [..., M]
    hazards: Hazards | None

    def double(self) -> "Sources":
        return Sources(
            self.decay.double(), self.centres.double(), self.widths.double(), self.hazards
        )

    def at(self, lags: Tensor) -> tuple[Tensor, Tensor]:
        """``[..., Q, sources]`` each: every shape at ``lags``, and its integral from zero."""
        lags = lags.expand(*self.decay.shape[:-1], -1)
        own, decay = lags.to(self.decay.dtype)[..., None], self.decay[..., None, :]
        shapes, masses = self.delayed(lags)
        return (
            torch.cat([torch.ones_like(own), (-decay * own).exp(), shapes], -1),
            torch.cat([own, -(-decay * own).expm1() / decay, masses], -1),
        )

    def delayed(self, lags: Tensor) -> tuple[Tensor, Tensor]:
        """As `at`, for the log-normals, which are zero at a lag of zero, and the histograms."""
        own, widths = lags.to(self.decay.dtype)[..., None], self.widths[..., None, :]
        logs = own.where(own > 0, 1.0).log()
        scores = (logs - self.centres[..., None, :]) / widths
        shapes = (-scores.square() / 2 - logs).exp() / (widths * math.sqrt(2 * math.pi))
        lognormals = shapes * (own > 0), torch.special.ndtr(scores) * (own > 0)
        if self.hazards is None:
            return lognormals
        heights, masses = (x.to(own.dtype) for x in self.hazards.at(lags.double()))
        return torch.cat([lognormals[0], heights], -1), torch.cat([lognormals[1], masses], -1)

    def reaching(self, masses: Tensor) -> Tensor:
        """The lag at which each source's integral is its entry of ``masses``, or infinity."""
        sizes = [1, self.decay.shape[-1], self.centres.shape[-1]]
        steady, fading, lognormals, binned = masses.split(
            [*sizes, masses.shape[-1] - sum(sizes)], -1
        )
        lags = [
            steady,
            -(-(fading * self.decay).clamp(max=1)).log1p() / self.decay,
            (self.centres + self.widths * torch.special.ndtri(lognormals.clamp(max=1))).exp(),
            binned if self.hazards is None else self.hazards.reaching(binned),
        ]
        return torch.cat(lags, -1)
