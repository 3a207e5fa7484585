"""A point-process head for any sequence encoder."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import PackedSequence

from torchhawkes.core.checks import one_of
from torchhawkes.nn.batches.layouts import unpacked
from torchhawkes.nn.batches.padded import as_mask, shaped, zero_if_within
from torchhawkes.nn.head.chunks import Chunk
from torchhawkes.nn.head.next_event import NextEvent
from torchhawkes.nn.head.projection import Emitter
from torchhawkes.nn.head.state import HeadState
from torchhawkes.nn.head.validation import checked_losses


class Terms(NamedTuple):
    """Each gap's loss in three parts, which add up to it. All are ``[B, L + 1]``.

    Attributes:
        time: Minus the log density of the gap's length, whatever the type of the event that ends
            it. For the gap after the last event, minus the log probability of no event in it.
        type: Minus the log probability of that event's type, given its time.
        mark: Minus the log density of its marks, given its type. Zero if the head scores none.
    """

    time: Tensor
    type: Tensor
    mark: Tensor


class HawkesHead(Emitter):
    r"""From the hidden state at each event to an intensity with an exact integral.

    .. math:: \lambda_d(t) = \mu_{nd} + \sum_k x_{dk}(t) + \sum_m w_{ndm} \, f_{nm}(t - t_n)

    Event n is the last before t. Its hidden state gives the baseline, the jumps and decays of the
    state x, which lives on through later events, and the weights of some curves f, which end at the
    next event. Those are log-normal densities and, with ``bins``, learned histograms. So it affects
    only what follows event n. Before the first event the rate is a learned constant. The encoder
    must be causal: ``hidden[:, n]`` may see events 0 to n.

    Args:
        hidden_size: The size of the encoder's hidden state, H.
        num_types: The number of types, D.
        components: The number of exponentials for each type, K.
        delays: The number of log-normals, which may be 0.
        time_scale: A typical gap between events, around which the time scales start out.
            `initialize` takes it from the training events instead.
        bins: With 64, say, it also has histograms with so many bins, for gaps with sharp edges,
            narrow modes, a dead time or a heavy tail. Call `initialize` to place the bins.
        pooled: Let the outputs for one type, and those for one curve, share most of their weights.
            That overfits less, where the events are few.
        factored: For many types. The formula then gives the total intensity, and a softmax shares
            that out, so an event's type does not depend on the length of its gap.
        resolution: The tick to which the times are rounded. The loss is then minus the log
            probability that each gap lies within half a tick of its value.
        marks: How many continuous marks each event has, whose density the loss includes.

    Attributes:
        mark_law: With ``marks``, their `MarkLaw`, which can draw them too.

    Example:
        >>> times, types = torch.tensor([[0.5, 0.9, 2.0]]), torch.tensor([[0, 2, 1]])
        >>> head, hidden = th.nn.HawkesHead(8, num_types=3), torch.zeros(1, 3, 8)
        >>> head(hidden, times, types).backward()
        >>> head.next_event(hidden, times).type_probabilities().shape
        torch.Size([1, 3, 3])
    """

    def forward(
        self,
        hidden: Tensor | PackedSequence,
        times: Tensor | PackedSequence,
        types: Tensor | PackedSequence,
        mask: Tensor | None = None,
        end: Tensor | float | None = None,
        skip_first: bool = False,
        validate: bool = True,
        *,
        reduction: str = "mean",
        marks: Tensor | PackedSequence | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        state: HeadState | None = None,
        return_state: bool = False,
    ) -> Any:
        """The loss, which is minus the log-likelihood.

        See `functional.log_likelihood` for the arguments that are not described here.

        Args:
            hidden: ``[B, L, H]``. It may be a ``PackedSequence``, as may ``times`` and ``types``.
            reduction: ``"mean"`` divides the sum by the number of scored events, and ``"sum"`` does
                not. ``"none"`` gives ``[B, L + 1]``: entry n is the loss of gap n with event n,
                which ends it. The entry after the last event is the gap up to ``end``, and those
                under the padding are zero.
            marks: ``[B, L, C]``, if the head scores C marks.
            lengths: With these, the sequences lie end to end with no padding. Then ``hidden`` is
                ``[N, H]``, and ``times`` and ``types`` are ``[N]``.
            state: What an earlier call returned, for the chunk that came before this one. Times
                go on from there, and are scored from that chunk's end.
            return_state: Return the loss and the `HeadState` after this chunk.

        Example:
            >>> head, hidden = th.nn.HawkesHead(8, num_types=1), torch.zeros(1, 4, 8)
            >>> given = (hidden, torch.tensor([[0.5, 0.9, 2.0, 2.2]]), torch.zeros(1, 4).long())
            >>> first, state = head(*(x[:, :2] for x in given), reduction="sum", return_state=True)
            >>> second = head(*(x[:, 2:] for x in given), reduction="sum", state=state)
            >>> torch.allclose(first + second, head(*given, reduction="sum"))
            True
        """
        one_of("none", "sum", "mean")("reduction", reduction)
        given = (hidden, times, types, mask, end, skip_first, validate, marks, lengths, state)
        chunk, terms = self._scored(*given, apart=False)
        losses = terms.time + terms.type + terms.mark
        if reduction != "none":
            count = chunk.batch.scored.sum().clamp(min=1) if reduction == "mean" else 1
            losses = losses.sum() / count
        return (losses, chunk.state_after()) if return_state else losses

    def terms(
        self,
        hidden: Tensor | PackedSequence,
        times: Tensor | PackedSequence,
        types: Tensor | PackedSequence,
        mask: Tensor | None = None,
        end: Tensor | float | None = None,
        skip_first: bool = False,
        validate: bool = True,
        *,
        marks: Tensor | PackedSequence | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        state: HeadState | None = None,
    ) -> Terms:
        """The loss with ``reduction="none"``, in its parts for the times, types and marks."""
        given = (hidden, times, types, mask, end, skip_first, validate, marks, lengths, state)
        return self._scored(*given, apart=True)[1]

    def log_likelihood(
        self,
        hidden: Tensor | PackedSequence,
        times: Tensor | PackedSequence,
        types: Tensor | PackedSequence,
        mask: Tensor | None = None,
        end: Tensor | float | None = None,
        skip_first: bool = False,
        validate: bool = True,
        *,
        marks: Tensor | PackedSequence | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        state: HeadState | None = None,
    ) -> Tensor:
        """Compute each sequence's log-likelihood in nats, as ``[B]``.

        The arguments are those of `forward`.
        """
        given = (hidden, times, types, mask, end, skip_first, validate, marks, lengths, state)
        return -torch.stack(self._scored(*given, apart=False)[1]).sum((0, 2))

    def advance(
        self,
        state: HeadState,
        hidden: Tensor,
        times: Tensor,
        mask: Tensor | None = None,
        end: Tensor | float | None = None,
        validate: bool = True,
    ) -> HeadState:
        """The state after a chunk that is not scored, such as history or an event just drawn."""
        types = torch.zeros_like(shaped("times", times, "BL"), dtype=torch.int64)
        return self.chunk(hidden, times, types, mask, end, False, validate, state).state_after()

    def next_event(
        self,
        hidden: Tensor,
        times: Tensor,
        mask: Tensor | None = None,
        *,
        state: HeadState | None = None,
    ) -> NextEvent:
        """``[B, L]`` laws: after each event, that of the next one's gap and type."""
        chunk = self._unscored(hidden, times, mask, state)
        return chunk.laws().map(lambda field: chunk.batch.shift.undo(field[:, 1:]))

    def first_event(self) -> NextEvent:
        """The law of a sequence's first event, from time zero."""
        return self.initial_state(1).law.take(0)

    def intensity(
        self,
        hidden: Tensor,
        times: Tensor,
        at: Tensor,
        mask: Tensor | None = None,
        *,
        state: HeadState | None = None,
    ) -> Tensor:
        """``[B, Q, D]``, λ just before each time in ``at``, ``[Q]`` or ``[B, Q]``."""
        chunk, size = self._unscored(hidden, times, mask, state), times.shape[0]
        at = torch.as_tensor(at, dtype=torch.float64, device=times.device)
        at = shaped("at", at, "Q", "BQ", B=size).expand(size, -1)
        zeros = 0 * chunk.batch.end[:, None]  # with which it is contiguous under vmap too
        at = at + zeros + zero_if_within("at", at, "It must be a finite number.")
        times = chunk.batch.shift.apply(times.double()).where(chunk.batch.mask, torch.inf)
        gaps = torch.searchsorted(times, at)
        lags = (at - torch.cat([chunk.state.time[:, None], times], 1).gather(1, gaps)).clamp(min=0)
        own = chunk.laws().take((torch.arange(size, device=times.device)[:, None], gaps))
        return own.intensity(lags[..., None], validate=False)[:, :, 0]

    def _scored(self, *given: Any, apart: bool) -> tuple[Chunk, Terms]:
        """From the arguments of `forward`. Without ``apart``, the time's term has the type's."""
        hidden, times, types, mask, end, skip_first, validate, marks, lengths, state = given
        if (marks is None) != (self.mark_law is None):
            fix = "Pass them as marks=." if self.marks else "Build it with marks=, or pass none."
            raise ValueError(f"The head scores {self.marks} marks for each event. {fix}")
        named = {"hidden": hidden, "times": times, "types": types}
        padded, mask = unpacked(named if marks is None else named | {"marks": marks}, mask, lengths)
        hidden, times, types = padded[:3]
        chunk = self.chunk(hidden, times, types, mask, end, skip_first, validate, state)
        batch, (time, kind) = chunk.batch, chunk.losses(apart)
        mark = torch.zeros_like(time)
        if self.mark_law is not None:
            size, length = batch.mask.shape
            marks = shaped("marks", padded[3], "BLC", B=size, L=length, C=self.marks)
            own = batch.shift.apply(marks).where(batch.scored[..., None], 1.0)
            logs = self.mark_law.log_prob(chunk.hidden[:, :-1], batch.types, own)
            mark = pad(-logs.where(batch.scored, 0.0), (0, 1))
        terms = batch.shift.undo(torch.stack([time, kind, mark], 2))
        if validate:
            mask, is_exact = batch.shift.undo(batch.mask), self.resolution is None
            terms = checked_losses(terms, hidden, times, marks, mask, is_exact)
        return chunk, Terms(*terms.unbind(2))

    def _unscored(
        self, hidden: Tensor, times: Tensor, mask: Tensor | None, state: HeadState | None
    ) -> Chunk:
        types = torch.zeros_like(shaped("times", times, "BL"), dtype=torch.int64)
        chunk = self.chunk(hidden, times, types, mask, skip_first=True, state=state)
        real = hidden.where(as_mask(mask, times)[..., None], 0.0)
        gaps = chunk.batch.gaps + zero_if_within("hidden", real, "It must be finite.")
        return chunk._replace(batch=chunk.batch._replace(gaps=gaps))
