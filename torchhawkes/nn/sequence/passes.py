"""Passes of a sequence model over `Events`, which may have history, in batches that fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.data import Events
from torchhawkes.data.events import SCORED
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.batches.collation import collate
from torchhawkes.nn.head.state import HeadState
from torchhawkes.nn.sequence.composition import Joined
from torchhawkes.runtime.progress import progress

ENTRIES_AT_ONCE, SEQUENCES_AT_ONCE = 1_000_000, 256  # the first is in events times types


class Piece(NamedTuple):
    """Some sequences as a batch, with their history taken into a state.

    Attributes:
        origins: ``[B]``, the times that the batch counts from.
        scored: ``[B, L]``, True at the real events that are no history.
    """

    batch: Any
    origins: Tensor
    hidden: Tensor
    scored: Tensor
    state: HeadState

    def given(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The head's first five arguments."""
        return self.hidden, self.batch.times, self.batch.types, self.scored, self.batch.end


class Integrals(NamedTuple):
    """∫ λ over what a model scores, in float64. See `SequenceModel.integrals`."""

    at_events: Tensor  # [N], for each event's own type, up to that event
    totals: Tensor  # [S, D]


def pieces(model: Joined, events: Events, most: int = SEQUENCES_AT_ONCE) -> Iterator[Piece]:
    """Run it within ``model.evaluating()``. A sequence with history counts from its first event."""
    model.check(events)
    events, head = events.to(model.device), model.head
    lengths = events.offsets.diff()
    firsts = pad(events.times, (0, 1))[events.offsets[:-1]].where(lengths > 0, events.starts)
    marks = {name: own for name, own in events.marks.items() if name != SCORED}
    whole = events.replace(starts=firsts.minimum(events.starts), marks=marks)
    size = max(1, min(most, ENTRIES_AT_ONCE // (model.num_types * (1 + int(lengths.max())))))
    groups = torch.arange(events.num_sequences, device=model.device).split(size)
    for rows in progress(groups, "Evaluating", shown=None):
        batch, origins = collate(whole.select(rows), model.mark_names), whole.starts[rows]
        hidden, state = model.encode(batch), head.initial_state(len(rows))
        start = events.starts[rows] - origins
        if (past := batch.mask & (batch.times < start[:, None])).any():
            # On a grid, the tick at the start is scored, so the history closes just before it.
            until = start - 2 * rounding.SLACK * (head.resolution or 0.0)
            until = until.maximum(batch.times.where(past, 0.0).amax(1))
            state = head.advance(state, hidden, batch.times, past, until)
        yield Piece(batch, origins, hidden, batch.mask & ~past, state)


def log_likelihood(model: Joined, piece: Piece) -> Tensor:
    """``[B]``."""
    marks = model.scored_marks(piece.batch)
    return model.head.log_likelihood(
        *piece.given(), model.skip_first, marks=marks, state=piece.state
    )


def integrals(model: Joined, events: Events) -> Integrals:
    """With a resolution, each event's place in its interval is one seeded draw from the model."""
    generator, found = torch.Generator().manual_seed(0), []
    for piece in pieces(model, events):
        chunk = model.head.chunk(*piece.given(), model.skip_first, state=piece.state)
        batch, laws = chunk.batch, chunk.laws().map(Tensor.double)
        assert chunk.silence is not None
        lags = rounding.waited(batch.gaps, laws.resolution)[..., None]
        masses = laws.sources.at(lags)[1]
        if laws.resolution is not None:
            before, within = laws.around(batch.gaps).split(1, -2)
            total = laws.by_type(within).sum(-1, keepdim=True)
            shares = torch.rand(total.shape, generator=generator, dtype=total.dtype).to(total)
            drawn = before - within * (shares * (-total).expm1()).log1p() / total
            masses = drawn.where(pad(batch.scored, (0, 1))[..., None, None], masses)
        waited = rounding.waited(chunk.silence, laws.resolution)[:, None]
        masses[:, 0] -= laws.take((slice(None), 0)).sources.at(waited)[1]
        sums = laws.by_type(masses)[:, :, 0].clamp(min=0).cumsum(1)
        own = sums.gather(2, batch.types[..., None])[..., 0].where(batch.scored, 0.0)
        found.append((batch.shift.undo(own)[piece.batch.mask], sums[:, -1]))
    return Integrals(*(torch.cat(own).to(events.device) for own in zip(*found, strict=True)))


def evaluation(model: Joined, events: Events, batch_size: int) -> dict[str, float]:
    """See `SequenceModel.evaluate`."""
    totals = torch.zeros(5, dtype=torch.float64)
    for piece in pieces(model, events, batch_size):
        times, types, mask = piece.batch[:3]
        follows, laws = piece.scored[:, 1:], model.head.next_event(piece.hidden, times, mask)
        means, shares = laws.take((slice(None), slice(-1))).take(follows).predictions()
        sums = (
            log_likelihood(model, piece),
            follows if model.skip_first else piece.scored,
            shares.argmax(-1) == types[:, 1:][follows],
            (means - times.diff()[follows]) ** 2,
            follows,
        )
        totals += torch.stack([values.sum().double() for values in sums]).cpu()
    score, scored, right, squares, predicted = totals.tolist()
    if not predicted:
        raise ValueError("events has no sequence of two events, so there is nothing to predict.")
    return {
        "log_likelihood_per_event": score / scored,
        "type_accuracy": right / predicted,
        "time_rmse": (squares / predicted) ** 0.5,
    }
