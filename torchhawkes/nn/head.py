"""A point-process head for any sequence encoder."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from torchhawkes.checks import positive_number, whole_number
from torchhawkes.nn import functional
from torchhawkes.nn.next_event import NextEvent, bump_curves
from torchhawkes.nn.padded import Padded, refuse, shaped
from torchhawkes.ops.reference import faded_sums

# Rates stay above this many events in a typical gap, so that none is impossible.
FLOOR = 1e-9
# A narrower bump could collapse onto times that were rounded, where the likelihood has no maximum.
LEAST_WIDTH = 0.05


class Emitted(NamedTuple):
    """What the hidden states stand for. The first three are the arguments of `functional`."""

    baseline: Tensor  # [B, L + 1, D]
    jumps: Tensor  # [B, L, D, K]
    decay: Tensor  # [B, L, K]
    masses: Tensor  # [B, L, D, M], the expected events in each bump
    centres: Tensor  # [B, L, M], the logarithms of their medians
    widths: Tensor  # [B, L, M]


class HawkesHead(nn.Module):
    r"""From the hidden state at each event to an intensity with an exact integral.

    .. math:: \lambda_d(t) = \mu_{nd} + \sum_k x_{dk}(t) + \sum_m w_{ndm} \, f_{nm}(t - t_n)

    Event n is the last before t. Its hidden state gives the baseline, the jumps and decays of the
    state x, which lives on through later events, and M log-normal bumps f, which end at the next
    event. So it affects only what follows event n. Before the first event the rate is a learned
    constant. The encoder must be causal: ``hidden[:, n]`` may see events 0 to n.

    Args:
        hidden_size: H.
        num_types: D.
        components: K.
        delays: M. With 0, there are no bumps.
        time_scale: A typical gap between events, around which the time scales start out.

    Example:
        >>> times, types = torch.tensor([[0.5, 0.9, 2.0]]), torch.tensor([[0, 2, 1]])
        >>> head, hidden = HawkesHead(8, num_types=3), torch.zeros(1, 3, 8)
        >>> head(hidden, times, types).backward()
        >>> head.next_event(hidden, times).type_probabilities().shape
        torch.Size([1, 3, 3])
    """

    time_scale: Tensor

    def __init__(
        self,
        hidden_size: int,
        num_types: int,
        components: int = 2,
        delays: int = 12,
        time_scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.hidden_size = whole_number("hidden_size", hidden_size)
        self.num_types = d = whole_number("num_types", num_types)
        self.components = k = whole_number("components", components)
        self.delays = m = whole_number("delays", delays, least=0)
        self.register_buffer("time_scale", torch.tensor(positive_number("time_scale", time_scale)))
        starts = [
            torch.full((d,), -math.log(3 * d)),
            torch.full((d * k,), -math.log(5 * d * k)),
            torch.linspace(-2, 2, k + 2)[1:-1] * 1.5,
            torch.full((d * m,), -math.log(d * max(m, 1))),
            torch.linspace(-4, 3, m + 2)[1:-1],
            torch.zeros(m),
        ]
        self.sizes = [len(start) for start in starts]
        self.linear = nn.Linear(self.hidden_size, sum(self.sizes))
        self.first_rate = nn.Parameter(torch.full((d,), -math.log(d)))
        with torch.no_grad():
            self.linear.bias.copy_(torch.cat(starts))
            self.linear.weight.mul_(0.1)

    def forward(
        self,
        hidden: Tensor,
        times: Tensor,
        types: Tensor,
        mask: Tensor | None = None,
        end: Tensor | float | None = None,
        skip_first: bool = False,
        validate: bool = True,
    ) -> Tensor:
        """The loss: minus the batch's log-likelihood, over its number of scored events.

        ``hidden`` is ``[B, L, H]``. See `functional.log_likelihood` for the other arguments.
        """
        batch = Padded.of(times, types, mask, end, skip_first, self.num_types, validate)
        return -self._score(hidden, batch, validate).sum() / batch.scored.sum().clamp(min=1)

    def log_likelihood(
        self,
        hidden: Tensor,
        times: Tensor,
        types: Tensor,
        mask: Tensor | None = None,
        end: Tensor | float | None = None,
        skip_first: bool = False,
        validate: bool = True,
    ) -> Tensor:
        """``[B]``, in nats."""
        batch = Padded.of(times, types, mask, end, skip_first, self.num_types, validate)
        return self._score(hidden, batch, validate)

    def emit(self, hidden: Tensor) -> Emitted:
        """The intensity's parameters, in float32 or better."""
        shaped("hidden", hidden, "BLH", H=self.hidden_size)
        raw = self.linear(hidden.to(self.linear.weight.dtype))
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        rates, children, decay, masses, centres, widths = raw.split(self.sizes, -1)
        rates = torch.cat([self.first_rate.to(raw.dtype).expand(len(raw), 1, -1), rates], 1)
        scale, by_type = self.time_scale.to(raw.dtype), (*raw.shape[:2], self.num_types)
        decay = decay.clamp(-20, 20).exp() / scale
        return Emitted(
            (softplus(rates) + FLOOR) / scale,
            softplus(children).view(*by_type, self.components) * decay[:, :, None],
            decay,
            softplus(masses).view(*by_type, self.delays),
            centres + scale.log(),
            softplus(widths) + LEAST_WIDTH,
        )

    def next_event(self, hidden: Tensor, times: Tensor, mask: Tensor | None = None) -> NextEvent:
        """``[B, L]`` laws: after each event, that of the next one's gap and type."""
        return self._laws(hidden, times, mask)[0].take((slice(None), slice(1, None)))

    def first_event(self) -> NextEvent:
        """The law of a sequence's first event, from time zero."""
        nothing = self.first_rate.new_zeros(1, 0, self.hidden_size)
        return self._laws(nothing, nothing[..., 0], None)[0].take((0, 0))

    def intensity(
        self, hidden: Tensor, times: Tensor, at: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        """``[B, Q, D]``, λ just before each time in ``at``, ``[Q]`` or ``[B, Q]``."""
        laws, real = self._laws(hidden, times, mask)
        at = torch.as_tensor(at, dtype=torch.float64, device=times.device)
        at = shaped("at", at, "Q", "BQ", B=len(times)).expand(len(times), -1).contiguous()
        refuse("at", at, ~at.isfinite(), "It must be a finite number.")
        times = times.double().where(real, torch.inf)
        gaps = torch.searchsorted(times, at)
        lags = (at - pad(times, (1, 0)).gather(1, gaps)).clamp(min=0)
        own = laws.take((torch.arange(len(times), device=times.device)[:, None], gaps))
        return own.intensity(lags[..., None])[:, :, 0]

    def extra_repr(self) -> str:
        return f"num_types={self.num_types}, components={self.components}, delays={self.delays}"

    def _emit_real(self, hidden: Tensor, mask: Tensor) -> Emitted:
        shaped("hidden", hidden, "BLH", B=mask.shape[0], L=mask.shape[1], H=self.hidden_size)
        return self.emit(hidden.where(mask[..., None], 0.0))

    def _score(self, hidden: Tensor, batch: Padded, validate: bool) -> Tensor:
        baseline, jumps, decay, masses, centres, widths = self._emit_real(hidden, batch.mask)
        intensities, integrals = functional.scan(batch, baseline, jumps, decay, validate)
        densities, reached = bump_curves(batch.gaps[:, 1:, None].to(decay.dtype), centres, widths)
        following = batch.types.roll(-1, 1)[..., None, None].expand(-1, -1, 1, self.delays)
        delayed = (masses.gather(2, following)[:, :, 0] * densities).sum(2)
        intensities = intensities + pad(delayed, (1, 0))[:, :-1]
        return batch.log_likelihood(intensities, integrals) - (masses.sum(2) * reached).sum((1, 2))

    def _laws(self, hidden: Tensor, times: Tensor, mask: Tensor | None) -> tuple[NextEvent, Tensor]:
        """``[B, L + 1]`` laws, one from the start of each gap; and the mask."""
        types = torch.zeros_like(shaped("times", times, "BL"), dtype=torch.int64)
        batch = Padded.of(times, types, mask, None, True, self.num_types, validate=True)
        baseline, jumps, decay, masses, centres, widths = self._emit_real(hidden, batch.mask)
        refuse("hidden", hidden, ~hidden.isfinite() & batch.mask[..., None], "It must be finite.")
        states = faded_sums(jumps, decay * batch.gaps[:, 1:, None].to(decay.dtype))
        weights = pad(torch.cat([states, masses], 3), (0, 0, 0, 0, 1, 0))
        shapes = (pad(x, (0, 0, 1, 0), value=1.0) for x in (decay, centres, widths))
        return NextEvent(torch.cat([baseline[..., None], weights], 3), *shapes), batch.mask
