"""The exponential scan for many types that share their decays, as matrix products.

The events are cut into tiles of B. With S the states at the tiles' first events, ``[tiles, D]``,
the product S Wᵀ holds what each type receives there, and every event of a tile reads one entry of
it. What an event receives from its own tile is a windowed sum over fewer than B pairs, ties aside.

The weights' gradient is likewise Pᵀ S, where P sums each tile's upstream gradients by type. So only
the pairs within a tile need atomic additions: B / 2 for each event and channel, in place of D. B is
about D / 8, which keeps the states to about eight numbers for each event.
"""

from collections.abc import Iterator
from typing import Any

import torch
import triton
from torch import Tensor

from torchhawkes.core.caching import stamps, with_tensor
from torchhawkes.ops import reference
from torchhawkes.ops.formulas import constant, fading
from torchhawkes.ops.gpu.pairs import window_sum, window_sum_backward
from torchhawkes.ops.gpu.states import carry, gaps_between, next_queries
from torchhawkes.ops.precision import without_autocast

LEAST_TILE, TYPES_PER_EVENT = 32, 8  # a tile has one event for so many types
STATES_AT_ONCE = 2**24  # beyond which the channels take turns
TILES_AT_ONCE = 1024  # in one product. The products are added up in float64.


def tile_size(num_types: int) -> int:
    """B."""
    return max(LEAST_TILE, triton.next_power_of_2(num_types) // TYPES_PER_EVENT)


class _Tiles:
    """All that depends on the events alone."""

    def __init__(self, times: Tensor, types: Tensor, offsets: Tensor, size: int) -> None:
        self.others = (types, offsets)  # which keeps their ids in use
        self.index = index = torch.arange(len(times), device=times.device)
        sequences = torch.searchsorted(offsets.contiguous(), index, right=True) - 1
        begins, self.tiles = offsets[sequences], index // size
        instants = ((times != times.roll(1)) | (index == begins)).cumsum(0)
        self.stops = torch.searchsorted(instants, instants)  # each event sees the ones before this

        # A tile's state is what its first event sees. Later sequences in the tile do not read it.
        at, owners, seen = (own[::size].clone() for own in (times, sequences, self.stops))
        self.reads = sequences == owners[self.tiles]
        self.ages = (times - at[self.tiles]) * self.reads
        self.gaps = gaps_between(at, owners)
        nexts = next_queries(len(times), offsets, owners, seen)
        self.is_seen, self.nexts = nexts >= 0, nexts.clamp(min=0)
        self.waits = (at[self.nexts] - times) * self.is_seen
        self.firsts = seen[self.tiles].where(self.reads, begins)


class WideScan:
    """What the values and the gradients of `ops.exp_scan` both need."""

    def __init__(self, *inputs: Tensor) -> None:
        times, types, offsets, strengths, _, weights, decay = inputs
        self.types, self.weights, self.decay = types, weights, decay.flatten().double()
        size = tile_size(len(weights))
        key = (stamps(types, offsets), size)
        own = with_tensor(times, "tiles", key, lambda: _Tiles(times, types, offsets, size))
        self.tiles, self.reads, self.ages, self.gaps = own.tiles, own.reads, own.ages, own.gaps
        self.nexts, self.waits = own.nexts, own.waits
        self.amounts = own.is_seen * strengths.double() if len(strengths) else own.is_seen
        self._kept: dict[int, Tensor] = {}
        nowhere = times[:0].view(0, 2)
        self.within: tuple[Any, ...] = (
            *(fading.name, weights, decay[..., None], strengths[:, None], constant.name),
            *(nowhere, nowhere, times[:0], times, types, own.firsts, times, times),
            *(times, types, own.index, own.stops, reference.FORGOTTEN / self.decay.min(), False),
        )

    @without_autocast
    def values(self) -> Tensor:
        values = window_sum(*self.within)
        for run, rates, weights in self._channels():
            states = self._carried(self._added(rates), rates)
            values += (self._received(run, states, weights) * self._fades(rates, weights)).sum(0)
        return values

    @without_autocast
    def gradients(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        for_weights, for_decay, _ = window_sum_backward(grad, *self.within)
        for run, rates, weights in self._channels():
            on_weights, on_rates = self._between_tiles(grad, run, rates, weights)
            for_weights[..., run] += on_weights.permute(1, 2, 0)
            for_decay[0, 0, run, 0] += on_rates
        return for_weights, for_decay[..., 0]

    def _between_tiles(
        self, grad: Tensor, run: slice, rates: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of what the events receive from their tiles' states."""
        states = self._carried(self._added(rates), rates)
        upstreams = grad * self._fades(rates, weights)
        derivs = (upstreams * self._received(run, states, weights) * self.ages).sum(1)
        # The moments weigh each event by its lag. They are minus the states' derivatives.
        gaps, moments = self.gaps[1:, None].clamp(min=0), self._added(rates, self.waits)
        aging = (gaps * (-rates[:, None, None] * gaps).exp()).to(weights.dtype)
        moments[:, 1:].addcmul_(states[:, :-1], aging)
        moments = self._carried(moments, rates) @ weights.mT
        derivs += (upstreams * moments[:, self.tiles, self.types]).sum(1, dtype=torch.float64)
        del moments
        return _long_product(self._by_tile(upstreams, self.tiles), states), -derivs

    def _received(self, run: slice, states: Tensor, weights: Tensor) -> Tensor:
        """``[C, N]``, what each event's type receives at the start of its tile."""
        if run.start not in self._kept:
            self._kept[run.start] = (states @ weights.mT)[:, self.tiles, self.types]
        return self._kept[run.start]

    def _channels(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of channels, with their decays and their weights, ``[C, D, D]``."""
        count = max(1, STATES_AT_ONCE // max(len(self.gaps) * len(self.weights), len(self.types)))
        for first in range(0, len(self.decay), count):
            run = slice(first, first + count)
            yield run, self.decay[run], self.weights[..., run].permute(2, 0, 1).contiguous()

    def _fades(self, rates: Tensor, like: Tensor) -> Tensor:
        """``[C, N]``, what is left of its tile's state at each event."""
        return (-rates[:, None] * self.ages).to(like.dtype).exp() * self.reads

    def _added(self, rates: Tensor, factors: Tensor | float = 1.0) -> Tensor:
        """``[C, tiles, D]``, the events that each tile is the first to see, faded until then."""
        terms = (-rates[:, None] * self.waits).exp() * self.amounts * factors
        return self._by_tile(terms.to(self.weights.dtype), self.nexts)

    def _by_tile(self, terms: Tensor, tiles: Tensor) -> Tensor:
        totals = terms.new_zeros(len(terms), len(self.gaps), len(self.weights))
        totals.flatten(1).index_add_(1, tiles * len(self.weights) + self.types, terms)
        return totals

    def _carried(self, added: Tensor, rates: Tensor) -> Tensor:
        by_column = rates.repeat_interleave(len(self.weights))
        return carry(added.transpose(0, 1), by_column, self.gaps).transpose(0, 1)


def _long_product(left: Tensor, right: Tensor) -> Tensor:
    """``left.mT @ right`` in float64, from products that are short enough for float32."""
    whole = left.shape[1] // TILES_AT_ONCE * TILES_AT_ONCE
    parts = [x[:, :whole].unflatten(1, (-1, TILES_AT_ONCE)) for x in (left, right)]
    rest = left[:, whole:].mT @ right[:, whole:]
    return (parts[0].mT @ parts[1]).sum(1, dtype=torch.float64) + rest
