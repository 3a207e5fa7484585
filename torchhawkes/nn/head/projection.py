"""The weights of a head: where they start, and the intensity that they make of hidden states.

Without `initialize`, the time scales start within a factor of about 20 of `time_scale`. A
log-normal curve is at least 5% wide, so that it cannot collapse onto rounded times.
"""

import inspect
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, softplus

from torchhawkes.core.checks import one_of, optional, positive_number, whole_between, whole_number
from torchhawkes.data import Events
from torchhawkes.nn.batches.collation import mark_columns
from torchhawkes.nn.batches.padded import Padded, shaped
from torchhawkes.nn.head import starts
from torchhawkes.nn.head.chunks import Chunk, Emitted
from torchhawkes.nn.head.histograms import Hazards, Histograms
from torchhawkes.nn.head.marks import MarkLaw
from torchhawkes.nn.head.next_event import NextEvent
from torchhawkes.nn.head.pooling import Pooling
from torchhawkes.nn.head.state import HeadState

# Rates stay above this many events in a typical gap, so that none is impossible.
FLOOR = 1e-9
# A narrower log-normal could collapse onto rounded times, where the likelihood has no maximum.
LEAST_WIDTH = 0.05
HISTOGRAMS, LEAST_BINS, MOST_BINS = 4, 8, 4096
BINNED_SHARE = 0.2  # of the gaps' hazard, that the histograms start with


class Emitter(nn.Module):
    """The parts of a `HawkesHead`, whose arguments it takes."""

    time_scale: Tensor

    def __init__(
        self,
        hidden_size: int,
        num_types: int,
        components: int = 2,
        delays: int = 12,
        time_scale: float = 1.0,
        *,
        bins: int = 0,
        pooled: bool = False,
        factored: bool = False,
        resolution: float | None = None,
        marks: int = 0,
    ) -> None:
        super().__init__()
        self.hidden_size = size = whole_number("hidden_size", hidden_size)
        self.num_types = whole_number("num_types", num_types)
        self.components = whole_number("components", components)
        self.delays = whole_number("delays", delays, least=0)
        self.bins = whole_between(LEAST_BINS, MOST_BINS)("bins", bins) if bins else 0
        self.pooled = bool(one_of(False, True)("pooled", pooled))
        self.factored = bool(one_of(False, True)("factored", factored))
        self.resolution = optional(positive_number)("resolution", resolution)
        self.marks = whole_number("marks", marks, least=0)
        time_scale = positive_number("time_scale", time_scale)
        self.register_buffer("time_scale", torch.tensor(time_scale))
        rows = 1 if factored else self.num_types
        shares = torch.full((rows,), -math.log(rows))
        biases = self._biases(shares, torch.linspace(-4, 3, self.delays + 2)[1:-1])
        self.sizes = [len(bias) for bias in biases]
        self.linear = nn.Linear(size, sum(self.sizes))
        self.first_rate = nn.Parameter(shares)
        with torch.no_grad():
            self.linear.bias.copy_(torch.cat(biases))
            self.linear.weight.mul_(0.1)
        sources = 1 + self.components + self.sizes[3] // rows
        self.pooling = Pooling(size, rows, sources) if pooled else None
        self.histograms = Histograms(HISTOGRAMS, self.bins, time_scale) if self.bins else None
        self.classifier = nn.Linear(size, self.num_types) if factored else None
        self.mark_law = MarkLaw(size, self.num_types, self.marks) if self.marks else None
        # It stands for the event before the first, in the laws of types and of marks.
        self.first_hidden = nn.Parameter(torch.zeros(size)) if factored or self.marks else None

    @torch.no_grad()
    def initialize(self, events: Events, marks: Sequence[str] | None = None) -> Self:
        """Start from the training ``events``, so that no time scale needs a guess.

        This sets ``time_scale``, the bins and their heights, the log-normals' places, the types'
        shares and the marks' scales. Call it once before training. It returns the head.

        Args:
            marks: The names of the marks that the head scores. By default the events' first ones.
        """
        gaps, shares = starts.Gaps.of(events), starts.log_frequencies(events, self.num_types)
        if self.mark_law is not None:
            names = list(events.marks if marks is None else marks)[: self.marks]
            if len(names) < self.marks:
                raise ValueError(f"The head has marks={self.marks}, but only {names} are given.")
            self.mark_law.scaling.initialize(mark_columns(events, names))
        if self.histograms is not None:
            self.histograms.initialize(*gaps)
        if self.classifier is not None:
            self.classifier.bias.copy_(shares)
            shares = torch.zeros(1)
        self.time_scale.fill_(gaps.typical)
        low, high = np.quantile(gaps.logs, [0.002, 0.998]) - math.log(gaps.typical)
        centres = torch.linspace(min(low, -1), max(high, 1), self.delays + 2)[1:-1]
        self.linear.bias.copy_(torch.cat(self._biases(shares, centres)))
        rate = math.log(gaps.typical / gaps.values.mean())
        self.first_rate.copy_(starts.inverse_softplus(shares + rate))
        return self

    def initial_state(self, size: int) -> HeadState:
        """The state of ``size`` sequences at time zero, before any event."""
        first = self.first_rate.to(torch.promote_types(self.first_rate.dtype, torch.float32))
        rate, shares = self._rates(first).expand(size, -1), None
        hidden = self.first_rate.new_zeros(self.hidden_size)
        hidden = hidden if self.first_hidden is None else self.first_hidden
        if self.classifier is not None:
            shares = self.classifier(hidden).to(rate.dtype).log_softmax(0).expand(size, -1)
        decay, lognormals = rate.new_ones(size, self.components), rate.new_ones(size, self.delays)
        others = self.components + self.sizes[3] // rate.shape[1]
        tied = None if self.resolution else rate if shares is None else rate * shares.exp()
        weights = pad(rate[..., None], (0, others))
        law = NextEvent(
            weights, decay, lognormals, lognormals, self._hazards(), shares, tied, self.resolution
        )
        zeros = rate.new_zeros(size, dtype=torch.float64)
        return HeadState(law, hidden.expand(size, -1), zeros, zeros, zeros > 0)

    def emit(self, hidden: Tensor) -> Emitted:
        """The intensity's parameters, in float32 or better. A factored head's are for one type."""
        shaped("hidden", hidden, "BLH", H=self.hidden_size)
        raw = self._outputs(hidden.to(self.linear.weight.dtype))
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        rates, children, decay, masses, centres, widths = raw.split(self.sizes, -1)
        rates = torch.cat([self.first_rate.to(raw.dtype).expand(raw.shape[0], 1, -1), rates], 1)
        scale, rows = self.time_scale.to(raw.dtype), rates.shape[2]
        decay = decay.clamp(-20, 20).exp() / scale
        return Emitted(
            self._rates(rates),
            softplus(children).unflatten(2, (rows, self.components)) * decay[:, :, None],
            decay,
            softplus(masses).unflatten(2, (rows, masses.shape[2] // rows)),
            centres + scale.log(),
            softplus(widths) + LEAST_WIDTH,
        )

    def chunk(
        self,
        hidden: Tensor,
        times: Tensor,
        types: Tensor,
        mask: Tensor | None = None,
        end: Tensor | float | None = None,
        skip_first: bool = False,
        validate: bool = True,
        state: HeadState | None = None,
    ) -> Chunk:
        """A padded batch with the parameters of each gap, from which every result is made."""
        size, silence, start = shaped("times", times, "BL").shape[0], None, None
        skips: bool | Tensor = skip_first
        if state is None:
            state = self.initial_state(size)
            hazards = state.law.hazards
        elif isinstance(state, HeadState):
            shaped("state", state.law.weights, "BDS", B=size, D=len(self.first_rate))
            skips, start, hazards = skip_first & ~state.has_begun, state.until, self._hazards()
            silence = (start - state.time).masked_fill(skips, 0.0)
        else:
            raise ValueError("state must be what a call with return_state=True returned.")
        batch = Padded.of(times, types, mask, end, skips, self.num_types, validate, start)
        shaped("hidden", hidden, "BLH", B=size, L=times.shape[1], H=self.hidden_size)
        hidden = batch.shift.apply(hidden).where(batch.mask[..., None], 0.0)
        hidden = hidden.to(self.linear.weight.dtype)
        return Chunk.behind(
            state, batch, hidden, self.emit(hidden), hazards, silence, self.classifier
        )

    def settings(self) -> dict[str, Any]:
        """The arguments that build a head to load this one's ``state_dict`` into."""
        names = [name for name in inspect.signature(Emitter).parameters if name != "time_scale"]
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.settings().items() if value)

    def _outputs(self, hidden: Tensor) -> Tensor:
        if self.pooling is None:
            return self.linear(hidden)
        rates, children, decay, masses, *others = self.linear.weight.split(self.sizes)
        rates, children, masses = self.pooling(rates, children, masses)
        return linear(
            hidden, torch.cat([rates, children, decay, masses, *others]), self.linear.bias
        )

    def _hazards(self) -> Hazards | None:
        return None if self.histograms is None else self.histograms()

    def _rates(self, raw: Tensor) -> Tensor:
        return (softplus(raw) + FLOOR) / self.time_scale.to(raw.dtype)

    def _biases(self, shares: Tensor, centres: Tensor) -> list[Tensor]:
        """Where each output starts, given the types' log ``shares`` and the lags' ``centres``."""
        k, m = self.components, self.delays
        masses = [(shares[:, None] - math.log(max(m, 1))).expand(-1, m)]
        if self.bins:
            masses.append((shares[:, None] + math.log(BINNED_SHARE)).expand(-1, HISTOGRAMS))
        return [
            shares - math.log(3),
            (shares[:, None] - math.log(5 * k)).expand(-1, k).flatten(),
            torch.linspace(-2, 2, k + 2)[1:-1] * 1.5,
            torch.cat(masses, 1).flatten(),
            centres,
            torch.zeros(m),
        ]
