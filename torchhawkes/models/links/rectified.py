"""The integral of max(0, z), where z is the baseline plus a signed response.

It is the integral of z, less that over the stretches where z is negative. Both are closed forms,
so only the zeros of z are found numerically. An error in a zero costs its square, and since z
vanishes there, the gradient needs no derivative of where they lie.

- The integral is the linear one in closed form, less its part over the stretches where it is
  negative. Their ends are found by bisection from a grid that has every jump, kink and peak of the
  kernel. An error in an end costs only its square; tests hold the likelihood to 1e-9. The search
  costs several scans for each inhibited type.
- An event at zero intensity makes the log-likelihood minus infinity. Trainers continue the
  logarithm as a parabola below 0.01 / T, which lies below every event's intensity at the maximum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels.sums import summands
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.baselines.background import Background
from torchhawkes.models.responses.window import Response
from torchhawkes.models.terms import Term
from torchhawkes.ops import Queries

BISECTIONS = 10
PROBES_AT_ONCE = 2_000_000


def terms(baseline: Baseline, background: Background, response: Response) -> tuple[Term, Term]:
    """The baseline, and what the response adds to it."""
    return background, Rectified(background, response)


class Rectified(NamedTuple):
    """The term max(0, z) less the baseline. Its values are not cut off, but its integrals are."""

    background: Background
    response: Response

    def at(self, queries: Queries) -> Tensor:
        return self.response.at(queries)

    def at_events(self) -> Tensor:
        return self.response.at_events()

    def accumulated(self, queries: Queries) -> Tensor:
        whole = self.response.accumulated(queries)  # first, so that its scan has gradients
        return whole + shortfall_before(self.response, self.background, queries)

    def integral(self) -> Tensor:
        whole = self.response.integral()
        return whole + shortfall(self.response, self.background).to(whole)


class _Cells(NamedTuple):
    """Stretches of time for one type each, with z at both ends."""

    lefts: Tensor
    rights: Tensor
    at_lefts: Tensor
    at_rights: Tensor
    rows: Tensor
    sequences: Tensor

    def take(self, chosen: Tensor) -> "_Cells":
        index = chosen.nonzero()[:, 0]
        return _Cells(*(field.index_select(0, index) for field in self))


def shortfall(response: Response, background: Background) -> Tensor:
    """Σ_i ∫ max(0, -z_i) over the windows."""
    zeros, signs = crossings(response, background)
    return -accumulated(response, background, zeros) @ signs


def accumulated(response: Response, background: Background, queries: Queries) -> Tensor:
    """``[Q]``, the integral of z up to each query, from a point that is fixed for its sequence."""
    return background.accumulated(queries) + response.accumulated(queries)


def shortfall_before(response: Response, background: Background, queries: Queries) -> Tensor:
    """``[Q]``, the integral of max(0, -z) up to each query, likewise."""
    zeros, signs = crossings(response, background)
    both = Queries(*(torch.cat(fields) for fields in zip(zeros, queries, strict=True)))
    signs = torch.nn.functional.pad(signs, (0, len(queries.times)))
    order = both.times.argsort(stable=True)
    order = order[
        (both.sequences * response.events.num_types + both.rows)[order].argsort(stable=True)
    ]
    totals, signs = accumulated(response, background, both)[order], signs[order]
    # Within a stretch the signs so far add up to -1, and the query itself closes it.
    negative = (signs * totals).cumsum(0) - signs.cumsum(0) * totals
    return -torch.empty_like(negative).index_put((order,), negative)[len(zeros.times) :]


@torch.no_grad()
def crossings(response: Response, background: Background) -> tuple[Queries, Tensor]:
    """Where each stretch of negative z begins, with the sign -1, and where it ends, with +1."""
    events = response.events
    rows = (response.weights < 0).flatten(1).any(1).nonzero()[:, 0]
    found: list[tuple[Tensor, ...]] = [(events.times[:0], rows[:0], rows[:0], events.times[:0])]
    if len(rows):
        times, sequences = _grid(response, background)
        for chosen in rows.split(max(1, PROBES_AT_ONCE // len(times))):
            found += _search(response, background, times, sequences, chosen)
    times, rows, sequences, signs = map(torch.cat, zip(*found, strict=True))
    return Queries.at(events, times, rows, sequences), signs.double()


def _search(
    response: Response, background: Background, times: Tensor, sequences: Tensor, rows: Tensor
) -> list[tuple[Tensor, ...]]:
    """The crossings of these types, as times, rows, sequences and signs."""
    events = response.events

    def evaluate(times: Tensor, rows: Tensor, sequences: Tensor) -> Tensor:
        queries = Queries.at(events, times, rows, sequences)
        return (background.at(queries) + response.at(queries)).double()

    count = len(rows)
    points = (
        times.repeat_interleave(count),
        rows.repeat(len(times)),
        sequences.repeat_interleave(count),
    )
    values, found = evaluate(*points), []
    breaks = points[2][count:] != points[2][:-count]
    for sign, padding in ((-1.0, (count, 0)), (1.0, (0, count))):  # at the windows' edges
        chosen = torch.nn.functional.pad(breaks, padding, value=True) & (values < 0)
        found.append((*(field[chosen] for field in points), torch.full_like(values[chosen], sign)))
    ends = (points[0][:-count], points[0][count:], values[:-count], values[count:])
    cells = _Cells(*ends, points[1][count:], points[2][count:]).take(~breaks)

    for remaining in range(BISECTIONS, -1, -1):
        lefts, rights, at_lefts, at_rights, own_rows, own_sequences = cells
        is_done = (rights - lefts <= 4 * _nudge(rights)) | (remaining == 0)
        done = cells.take(is_done & ((at_lefts < 0) != (at_rights < 0)))
        zeros = done.lefts.lerp(done.rights, done.at_lefts / (done.at_lefts - done.at_rights))
        found.append((zeros, *done[4:], torch.where(done.at_lefts < 0, 1.0, -1.0).double()))
        lefts, rights, at_lefts, at_rights, own_rows, own_sequences = cells.take(~is_done)
        if not len(lefts):
            break
        middles = lefts.lerp(rights, 0.5)
        at_middles = evaluate(middles, own_rows, own_sequences)
        # A half may hide two zeros if z comes nearer to zero than its bend.
        bend = (at_lefts - 2 * at_middles + at_rights).abs()
        halves = []
        for ends in (
            (lefts, middles, at_lefts, at_middles),
            (middles, rights, at_middles, at_rights),
        ):
            doubtful = ((ends[2] < 0) != (ends[3] < 0)) | (
                ends[2].abs().minimum(ends[3].abs()) < bend
            )
            halves.append(_Cells(*ends, own_rows, own_sequences).take(doubtful))
        cells = _Cells(*map(torch.cat, zip(*halves, strict=True)))
    return found


def _grid(response: Response, background: Background) -> tuple[Tensor, Tensor]:
    """Times and their sequences, in order, between which z is smooth and has one bend at most.

    They lie on both sides of every jump and kink, on every narrow peak, and at the kernel's knots
    after each event for as long as it is the latest.
    """
    events, kernel = response.events, response.kernel
    steps, times, ids = background.steps, events.times, events.sequence_ids
    parts = [
        (edge, steps.sequences)
        for edge in (steps.lefts, steps.rights, steps.rights - _nudge(steps.rights))
    ]
    parts += [(times, ids), (times + _nudge(times), ids)]
    landmarks = kernel.landmarks().unique()
    shifted = times[:, None] + landmarks[landmarks > 0]
    owners = ids[:, None].expand_as(shifted).flatten()
    parts += [((shifted - _nudge(shifted)).flatten(), owners)]
    parts += [((shifted + _nudge(shifted) + events.slack).flatten(), owners)]

    knots = torch.cat([member.knots(events.span) for member in summands(kernel)]).unique()[1:]
    counts = torch.searchsorted(knots, _until_next(events))
    after = torch.repeat_interleave(counts)
    ranks = torch.arange(len(after), device=events.device) - (counts.cumsum(0) - counts)[after]
    parts.append((times[after] + knots[ranks], ids[after]))

    times, ids = map(torch.cat, zip(*parts, strict=True))
    keep = (times >= events.starts[ids]) & (times <= events.ends[ids])
    times, order = times[keep].sort()
    ids, order = ids[keep][order].sort(stable=True)
    return times[order], ids


def _until_next(events: Events) -> Tensor:
    """``[N]``, the wait for the sequence's next event, or else its end."""
    is_last = events.offsets[1:][events.sequence_ids] - 1 == torch.arange(
        len(events), device=events.device
    )
    return events.per_event(events.ends).where(is_last, events.times.roll(-1)) - events.times


def _nudge(times: Tensor) -> Tensor:
    """A few roundings of each time."""
    return times.abs() * 2.0**-50 + 1e-200
