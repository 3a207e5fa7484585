"""Continuous marks: bringing them to one scale, and the law of an event's own.

A mark's density is a mixture of six Gaussians, after `initialize` has scaled each column. A column
whose training values are positive, and differ by over tenfold, is modelled in logarithms, so it
must stay positive.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchhawkes.nn.head.next_event import Seed, as_generator, noise_like

COMPONENTS = 6
LEAST_WIDTH = 0.02  # after scaling. A narrower component could collapse onto a repeated value.
WIDE = 10.0  # positive marks whose greatest is so many times their least are taken in logarithms


class Scaling(nn.Module):
    """Takes each of C columns to about unit size, whatever its unit, origin and tails.

    A positive column with a wide range goes through a logarithm, and any other through asinh.
    """

    is_log: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("is_log", torch.zeros(columns, dtype=torch.bool))
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("spread", torch.ones(columns))

    @torch.no_grad()
    def initialize(self, values: Tensor) -> None:
        """From ``[N, C]`` training values."""
        least, most = values.aminmax(dim=0)
        is_log = (least > 0) & (most > WIDE * least)
        values = values.log().where(is_log, values)
        centre = values.median(0).values
        distances = (values - centre).abs()
        spread = distances.where(distances > 0, torch.nan).nanmedian(0).values.nan_to_num(0.5)
        for own, value in ((self.is_log, is_log), (self.centre, centre), (self.spread, 2 * spread)):
            own.copy_(value)

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled ``values`` in float64, and the log slope of that map.

        The log slope is NaN at a value that should be positive and is not.
        """
        values = values.double()
        positive = values.where(self.is_log, 1.0)
        logs = positive.clamp(min=1e-30).log()
        scores = (logs.where(self.is_log, values) - self.centre) / self.spread
        derivs = -positive.log().where(self.is_log, scores.square().log1p() / 2) - self.spread.log()
        return scores.where(self.is_log, scores.asinh()), derivs

    def inverse(self, scaled: Tensor) -> Tensor:
        values = self.centre + self.spread * scaled.where(self.is_log, scaled.sinh()).double()
        return values.exp().where(self.is_log, values)


class MarkLaw(nn.Module):
    """The density of an event's C marks, given its type and the hidden state of the event before.

    It is a mixture of Gaussians in the scaled marks.
    """

    def __init__(self, hidden_size: int, num_types: int, marks: int) -> None:
        super().__init__()
        self.scaling, self.types = Scaling(marks), nn.Embedding(num_types, hidden_size)
        self.past = nn.Linear(hidden_size, hidden_size)
        self.mixture = nn.Linear(hidden_size, COMPONENTS * (1 + 2 * marks))
        with torch.no_grad():
            self.mixture.weight.mul_(0.1)
            means = self.mixture.bias.zero_().view(COMPONENTS, -1)[:, 1 : 1 + marks]
            means.copy_(torch.linspace(-1, 1, COMPONENTS)[:, None])

    def log_prob(self, hidden: Tensor, types: Tensor, marks: Tensor) -> Tensor:
        """Shaped like ``types``. ``hidden`` is ``[..., H]``, and ``marks`` is ``[..., C]``."""
        weights, means, widths = self._components(hidden, types)
        scaled, derivs = (own.to(means.dtype) for own in self.scaling(marks))
        scores = (scaled[..., None, :] - means) / widths
        logs = -scores.square() / 2 - widths.log() - math.log(2 * math.pi) / 2
        return (weights + logs.sum(-1)).logsumexp(-1) + derivs.sum(-1)

    @torch.no_grad()
    def sample(self, hidden: Tensor, types: Tensor, seed: Seed = None) -> Tensor:
        """``[..., C]`` marks in float64. Without a seed, it draws from torch's own generator."""
        generator = as_generator(seed, hidden.device)
        weights, means, widths = self._components(hidden, types)
        chosen = (weights - noise_like(weights, generator).log()).argmax(-1)
        drawn = means + widths * noise_like(means, generator, is_normal=True)
        return self.scaling.inverse(drawn.take_along_dim(chosen[..., None, None], -2)[..., 0, :])

    def _components(self, hidden: Tensor, types: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their log weights, ``[..., components]``, and their means and widths for each column."""
        raw = self.mixture(nn.functional.silu(self.past(hidden) + self.types(types)))
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32)).unflatten(-1, (COMPONENTS, -1))
        means, widths = raw[..., 1:].chunk(2, -1)
        return raw[..., 0].log_softmax(-1), means, softplus(widths) + LEAST_WIDTH
