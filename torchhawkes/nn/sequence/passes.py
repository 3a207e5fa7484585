"""Passes of a sequence model over `Events`, which may have history, in batches that fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.data import Events
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.batches.spans import Spans
from torchhawkes.nn.encoders import resumes
from torchhawkes.nn.head.state import HeadState
from torchhawkes.nn.sequence.composition import Joined
from torchhawkes.runtime.progress import progress

ENTRIES_AT_ONCE, SEQUENCES_AT_ONCE = 1_000_000, 256  # the first is in events times types
CHUNK = 4096  # events of a sequence, for an encoder that resumes


class Piece(NamedTuple):
    """A chunk of some sequences, with all that came before its scored events taken into a state.

    Attributes:
        rows: ``[B]``, which sequences.
        places: ``[B, L]``, which events.
        scored: ``[B, L]``, True at the real events that are no history.
        is_last: Whether these sequences end here.
    """

    batch: Any
    rows: Tensor
    places: Tensor
    hidden: Tensor
    scored: Tensor
    state: HeadState
    is_last: bool

    def given(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The head's first five arguments."""
        return self.hidden, self.batch.times, self.batch.types, self.scored, self.batch.end

    def scores_any(self) -> bool:
        """False if all of it is history."""
        return bool(self.scored.any() or (self.batch.end > self.state.until).any())

    def state_after(self, model: Joined) -> HeadState:
        return model.head.chunk(*self.given(), validate=False, state=self.state).state_after()


class Integrals(NamedTuple):
    """∫ λ over what a model scores, in float64. See `SequenceModel.integrals`."""

    at_events: Tensor  # [N], for each event's own type, up to that event
    totals: Tensor  # [S, D]


def pieces(model: Joined, events: Events, most: int = SEQUENCES_AT_ONCE) -> Iterator[Piece]:
    """Run it within ``model.evaluating()``. Times count from the origins of `Spans.of`."""
    model.check(events)
    spans = Spans.of(events := events.to(model.device))
    length = max(1, int(spans.lengths.max()))
    length = min(length, CHUNK) if resumes(model.encoder) else length
    size = max(1, min(most, ENTRIES_AT_ONCE // (model.num_types * (1 + length))))
    groups = torch.arange(events.num_sequences, device=model.device).split(size)
    found = (own for rows in groups for own in _chunks(model, spans.take(rows), rows, length))
    yield from progress(found, "Evaluating", shown=None, unit=" batches")


def _chunks(model: Joined, spans: Spans, rows: Tensor, length: int) -> Iterator[Piece]:
    head, count = model.head, max(1, -(-int(spans.lengths.max()) // length))
    state, memory = head.initial_state(len(rows)), None
    start = spans.events.starts[rows] - spans.origins
    for number, (batch, index) in enumerate(spans.batches(length, model.mark_names), 1):
        hidden, memory = model.resume(memory, batch) if count > 1 else (model.encode(batch), None)
        past = batch.mask & (batch.times < start[:, None])
        # On a grid, the tick at the start is scored, so the history closes just before it.
        until = (start - 2 * rounding.SLACK * (head.resolution or 0.0)).minimum(batch.end)
        until = torch.column_stack([until, state.until, batch.times.where(past, 0.0)]).amax(1)
        if past.any() or (until > state.until).any():
            state = head.advance(state, hidden, batch.times, past, until)
        piece = Piece(batch, rows, index, hidden, batch.mask & ~past, state, number == count)
        yield piece
        if not piece.is_last and piece.scores_any():
            state = piece.state_after(model)


def log_likelihoods(model: Joined, events: Events) -> Tensor:
    """``[S]`` in float64."""
    totals = torch.zeros(events.num_sequences, dtype=torch.float64, device=model.device)
    for piece in pieces(model, events):
        totals[piece.rows] += _log_likelihood(model, piece)
    return totals


def _log_likelihood(model: Joined, piece: Piece) -> Tensor:
    marks = model.scored_marks(piece.batch)
    return model.head.log_likelihood(
        *piece.given(), model.skip_first, marks=marks, state=piece.state
    )


def intensity(model: Joined, events: Events, at: Tensor) -> Tensor:
    """``[len(at), D]``, for one sequence."""
    origins = Spans.of(events).origins
    at, is_left = at - origins.to(at), torch.ones_like(at, dtype=torch.bool)
    found = model.head.time_scale.new_empty(len(at), model.num_types)
    for piece in pieces(model, events.replace(starts=origins)):
        times, _, mask, end = piece.batch[:4]
        own = is_left & ((at <= end) | piece.is_last)
        found[own] = model.head.intensity(piece.hidden, times, at[own], mask, state=piece.state)[0]
        is_left &= ~own
    return found


def integrals(model: Joined, events: Events) -> Integrals:
    """With a resolution, each event's place in its interval is one seeded draw from the model."""
    generator, zeros = torch.Generator().manual_seed(0), events.times.new_zeros(1).to(model.device)
    at_events, totals = zeros.repeat(len(events)), zeros.repeat(len(events.ends), model.num_types)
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
        sums = laws.by_type(masses)[:, :, 0].clamp(min=0).cumsum(1) + totals[piece.rows, None]
        own = sums.gather(2, batch.types[..., None])[..., 0].where(batch.scored, 0.0)
        at_events[piece.places[piece.batch.mask]] = batch.shift.undo(own)[piece.batch.mask]
        totals[piece.rows] = sums[:, -1]
    return Integrals(at_events.to(events.device), totals.to(events.device))


def evaluation(model: Joined, events: Events, batch_size: int) -> dict[str, float]:
    """See `SequenceModel.evaluate`."""
    totals = torch.zeros(5, dtype=torch.float64)
    for piece in pieces(model, events, batch_size):
        if not piece.scores_any():
            continue
        chunk = model.head.chunk(*piece.given(), state=piece.state)
        batch, before = chunk.batch, (slice(None), slice(-1))
        follows = batch.mask & torch.column_stack([piece.state.has_begun, batch.mask])[before]
        means, shares = chunk.laws().take(before).take(follows).predictions()
        sums = (
            _log_likelihood(model, piece),
            follows if model.skip_first else piece.scored,
            shares.argmax(-1) == batch.types[follows],
            (means - batch.gaps[before][follows]) ** 2,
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
