"""The events as the scan reads them: cut into chunks, one for each lane of a program.

Every array is ``[steps, chunks]``, so the lanes read neighbouring addresses at each step. It all
depends on the events alone, and is kept for as long as they live.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.core.caching import stamps, with_tensor

# What a step does. Events send. Scored events also receive, and edges bound the compensator.
HISTORY, SCORED, START, END = (tl.constexpr(role) for role in range(4))
ROLES, ROLE_BITS = tl.constexpr(4), tl.constexpr(2)


class Chunks(NamedTuple):
    """A step is an event, or an edge of a sequence's window."""

    gaps: Tensor  # since the previous step, or -1 where a sequence begins
    codes: Tensor  # type * ROLES + role. An edge, and the padding, have the type -1.
    times: Tensor  # [chunks + 1] in float64, of the step before each chunk
    sequences: Tensor  # [chunks + 1], likewise. Before the first step it is -1.

    def spread(self, values: Tensor) -> Tensor:
        """One value for each step, in this layout."""
        length, count = self.gaps.shape
        return _transposed(values, length, count, 0)


def chunks_of(events: tuple[Tensor, ...], weights: Tensor, length: int, lanes: int) -> Chunks:
    """Groups of ``lanes`` chunks of ``length`` steps, with gaps in the weights' type.

    Args:
        events: Times, types and offsets. With ``first_scored`` the earlier events are history.
            With starts and ends after that, the windows' edges are steps too.
    """
    times, *others = events

    def build() -> tuple[Chunks, list[Tensor]]:
        return _cut(_steps(*events), weights, length, lanes), others  # which keeps their ids in use

    key = (stamps(*others), weights.dtype, length, lanes)
    return with_tensor(times, f"chunks {len(events)}", key, build)[0]


def _steps(times: Tensor, types: Tensor, offsets: Tensor, *windows: Tensor) -> tuple[Tensor, ...]:
    """The time, the code and the sequence of each step."""
    index = torch.arange(len(times), device=times.device)
    sequences = torch.searchsorted(offsets.contiguous(), index, right=True) - 1
    is_scored = index >= windows[0][sequences] if windows else SCORED.value
    codes = types * ROLES.value + is_scored
    if len(windows) < 3:
        return times, codes, sequences
    first_scored, starts, ends = windows
    every = torch.arange(len(starts), device=times.device)
    places = torch.cat(
        [index + 2 * sequences + is_scored, first_scored + 2 * every, offsets[1:] + 2 * every + 1]
    )
    edges = (torch.full_like(every, role.value - ROLES.value) for role in (START, END))
    columns = map(torch.cat, ([times, starts, ends], [codes, *edges], [sequences, every, every]))
    return tuple(torch.empty_like(own).index_copy_(0, places, own) for own in columns)


def _cut(steps: tuple[Tensor, ...], weights: Tensor, length: int, lanes: int) -> Chunks:
    times, codes, sequences = steps
    count = lanes * triton.cdiv(len(times), length * lanes)
    times, sequences = pad(times, (1, 0)), pad(sequences, (1, 0), value=-1)
    gaps = times.diff().where(sequences.diff() == 0, -1.0).to(weights.dtype)
    codes = codes.int()  # Triton 3.7 cannot make a float64 product's factor from narrower ones
    before = (length * torch.arange(count + 1, device=times.device)).clamp(max=len(gaps))
    return Chunks(
        _transposed(gaps, length, count, 0),
        _transposed(codes, length, count, -ROLES.value),
        times[before],
        sequences[before],
    )


def _transposed(values: Tensor, length: int, count: int, filler: int) -> Tensor:
    padded = pad(values, (0, length * count - len(values)), value=filler)
    return padded.view(count, length).T.contiguous()
