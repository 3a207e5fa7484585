"""Drawing a stratified sample, and listing its terms.

The shapes of the results follow from those of the arguments, and the randomness comes from a
tensor. So nothing here waits for a GPU, and a recorded step draws afresh whenever it is replayed.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.ops import reference
from torchhawkes.ops.pairs import Pairs
from torchhawkes.ops.registration import define


class PairIndex(NamedTuple):
    """Finds "the h-th last event of group j before event n" in constant time.

    Attributes:
        order: ``[N]``, the events sorted by group, then by index.
        offsets: ``[G + 1]``, where each group lies in ``order``.
        ranks: ``[N // 32 + 1, G]``. For each run of 32 events, the low 32 bits flag the group's
            members, and the high bits count its members before the run.

    Example:
        >>> th.ops.PairIndex.build(torch.tensor([1, 0, 1]), num_groups=2).order.tolist()
        [1, 0, 2]
    """

    order: Tensor
    offsets: Tensor
    ranks: Tensor

    @classmethod
    def build(cls, groups: Tensor, num_groups: int) -> "PairIndex":
        """Index events by ``groups``, ``[N]``."""
        if len(groups) >= 2**31:
            raise ValueError(f"{len(groups)} events are past the sampler's limit of 2**31 - 1.")
        index = torch.arange(len(groups), device=groups.device)
        cells = (index >> 5) * num_groups + groups
        empty = groups.new_zeros((len(groups) // 32 + 1) * num_groups)
        flags = empty.index_add(0, cells, 1 << (index & 31)).view(-1, num_groups)
        counts = torch.bincount(cells, minlength=len(empty)).view(-1, num_groups)
        totals = counts.T.contiguous().cumsum(1).T  # a GPU would take the long axis in one thread
        return cls(
            order=groups.to(torch.uint8).argsort(stable=True) if num_groups > 1 else index,
            offsets=torch.nn.functional.pad(totals[-1].cumsum(0), (1, 0)),
            ranks=((totals - counts) << 32 | flags).contiguous(),
        )


class Slices(NamedTuple):
    """Events in some order, cut into slices. A sample takes one event from each slice.

    Attributes:
        order: The events' indices, with the last one repeated, in case a draw rounds up.
        firsts, widths: Where each slice begins in ``order``, and its length there, in float64.
        sizes: How many events the one that is drawn stands for.

    Example:
        >>> slices = th.ops.Slices.cut(torch.arange(6), bounds=torch.tensor([0, 2, 6]))
        >>> slices.draw(torch.tensor([0.5, 0.5]).double()).tolist(), slices.sizes.tolist()
        ([1, 4], [2.0, 4.0])
    """

    order: Tensor
    firsts: Tensor
    widths: Tensor
    sizes: Tensor

    @classmethod
    def cut(cls, order: Tensor, bounds: Tensor) -> "Slices":
        """The slices between ``bounds``, which may repeat."""
        bounds = bounds.unique().to(order.device, torch.float64)
        return cls(torch.cat([order, order[-1:]]), bounds[:-1], bounds.diff(), bounds.diff())

    def then(self, other: "Slices") -> "Slices":
        """These slices, followed by the ``other`` ones."""
        shifted = other._replace(firsts=other.firsts + len(self.order))
        return Slices(*map(torch.cat, zip(self, shifted, strict=True)))

    def draw(self, noise: Tensor) -> Tensor:
        """An event from each slice, for ``noise`` that is uniform on [0, 1)."""
        return reference.draw_singles(*self[:3], noise)


class Allotment(NamedTuple):
    """How many draws each of S strata gets.

    Attributes:
        bounds: ``[S + 1]``, the running sum of the expected numbers of draws, from zero.
        stands_for: ``[S + 1]``, how many slots a draw from each stratum stands for, and then zero.

    Example:
        >>> sizes, moments = torch.full((1, 1, 2), 100.0).double(), torch.ones(3, 3).double()
        >>> th.ops.allocate(moments, sizes, 0 * sizes, budget=10).stands_for.round().tolist()
        [20.0, 20.0, 0.0]
    """

    bounds: Tensor
    stands_for: Tensor


class Drawn(NamedTuple):
    """The later event, the earlier event and the stratum of each draw. See `draw_pairs`.

    Example:
        >>> later, earlier, strata = th.ops.Drawn(*torch.tensor([[3], [2], [0]]))
        >>> (later - earlier).tolist()  # the lag in events
        [1]
    """

    later: Tensor
    earlier: Tensor
    strata: Tensor


class Listed(NamedTuple):
    """The terms of a sample: Q pairs of events, and then two entries for each single event.

    A single event's term is an integral between two edges. It is listed as the integral from a lag
    of zero to the upper edge, and with the opposite sign as that to the lower edge.

    Attributes:
        pairs: The lags, edges and types of all E entries. A single event is paired with itself.
        factors: ``[2, E]``. In the least-squares error, row 0 multiplies each entry's overlap. Row
            1 multiplies a pair's excitation, or a single event's survival at its ``high`` edge.
        later, earlier: ``[E]``, the events' indices.

    Example:
        >>> events, span = th.Events([0.0, 1.0, 3.0], end=4.0), torch.tensor(4.0).double()
        >>> slices = th.ops.Slices.cut(torch.arange(3), bounds=torch.tensor([0, 3]))
        >>> th.ops.list_terms(events, span, slices, torch.tensor([0.5]).double(), 0).factors.shape
        torch.Size([2, 2])
    """

    pairs: Pairs
    factors: Tensor
    later: Tensor
    earlier: Tensor


def uniform(state: Tensor, size: int, rotating: bool = False) -> Tensor:
    """Draw uniform numbers on [0, 1) from a key and a counter, the same on every device.

    Args:
        state: Two int64 numbers: a random key, and the position in that key's series.
        size: How many to draw.
        rotating: By default each position has independent numbers. With this, every number moves on
            by the golden ratio from one position to the next, and so covers [0, 1) evenly.

    Returns:
        ``[size]``, in float64.

    Example:
        >>> state = torch.tensor([42, 0])
        >>> torch.equal(th.ops.uniform(state, 5), th.ops.uniform(state, 5))
        True
    """
    return _uniform(state, size, rotating)


def allocate(moments: Tensor, sizes: Tensor, fixed: Tensor, budget: int) -> Allotment:
    """Share ``budget`` draws among strata, mostly in proportion to their sizes times their spreads.

    Args:
        moments: ``[3, G * G * B + 1]``, as from `stratum_moments`.
        sizes: ``[G, G, B]``, the number of slots in each stratum.
        fixed: ``[G, G, B]``. Where this is not zero, it is the stratum's share whatever its spread,
            as a multiple of what all the adaptive strata get together.
        budget: The number of draws in all.

    Example:
        >>> sizes, moments = torch.full((1, 1, 2), 100.0).double(), torch.ones(3, 3).double()
        >>> th.ops.allocate(moments, sizes, 0 * sizes, budget=10).bounds.round().tolist()
        [0.0, 5.0, 10.0]
    """
    if fixed.shape != sizes.shape or moments.shape != (3, sizes.numel() + 1):
        raise ValueError(f"moments and fixed do not suit sizes of shape {list(sizes.shape)}.")
    return Allotment(*_allocate(moments, sizes, fixed, budget))


def draw_pairs(
    index: PairIndex, edges: Tensor, expected: Tensor, noise: Tensor, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw up to ``size`` pairs without replacement, by systematic sampling.

    Stratum ``(i, j, b)`` has one slot for each event of group ``i`` and each index lag ``h`` in
    ``[edges[b], edges[b + 1])``; the slot pairs that event with the h-th last one of group ``j``
    before it. Each slot is drawn with probability ``expected[i, j, b]`` over the number of slots,
    so a stratum may expect less than one draw and still be estimated without bias.

    Args:
        index: The `PairIndex` of the events.
        edges: ``[B + 1]``, rising from 1.
        expected: ``[G, G, B]``, each at most its stratum's size, and in all at most ``size``.
        noise: ``[G * G * B + 1]``, uniform on [0, 1).
        size: The length of the results.

    Returns:
        The later event, the earlier event and the flat stratum of each draw, each ``[size]``.
        The earlier event is -1 where a slot reaches before the first event. A draw left over
        has the stratum ``G * G * B``.

    Example:
        >>> index = th.ops.PairIndex.build(torch.zeros(4, dtype=torch.int64), num_groups=1)
        >>> every, noise = torch.full((1, 1, 1), 4.0).double(), torch.full((2,), 0.5).double()
        >>> later, earlier, _ = th.ops.draw_pairs(index, torch.tensor([1, 2]), every, noise, 4)
        >>> later.tolist(), earlier.tolist()
        ([2, 3, 0, 1], [1, 2, -1, 0])
    """
    bounds = torch.nn.functional.pad(expected.flatten().cumsum(0), (1, 0))
    return draw_allotted(index, edges, bounds, noise, size)


def draw_allotted(
    index: PairIndex, edges: Tensor, bounds: Tensor, noise: Tensor, size: int
) -> Drawn:
    """Draw pairs as `draw_pairs` does, with each stratum's share given by an `Allotment`.

    Args:
        index, edges, noise, size: As in `draw_pairs`.
        bounds: The allotment's ``bounds``.

    Example:
        >>> index = th.ops.PairIndex.build(torch.zeros(4, dtype=torch.int64), num_groups=1)
        >>> bounds, noise = torch.tensor([0.0, 2.0]).double(), torch.full((2,), 0.5).double()
        >>> th.ops.draw_allotted(index, torch.tensor([1, 2]), bounds, noise, 2).later.tolist()
        [3, 1]
    """
    return Drawn(*_draw_pairs(*index, edges, bounds, noise, size))


def list_terms(
    events: Events,
    span: Tensor,
    slices: Slices,
    noise: Tensor,
    num_near: int,
    pairs: tuple[Drawn, Allotment] | None = None,
) -> Listed:
    """Look up the times and types of a sample, and give each of its terms a factor.

    Args:
        events: The events that were sampled.
        span: The longest lag in the events, as a tensor.
        slices, noise: A single event is drawn from each slice, as by `Slices.draw`.
        num_near: The first so many estimate what the window's edges change: their integrals lie
            between their own edges, less that over ``span`` if they are scored. The others estimate
            the integral over ``span``, for all the scored events.
        pairs: The drawn pairs with their allotment, if the sample has any.

    Example:
        >>> events, span = th.Events([0.0, 1.0, 3.0], end=4.0), torch.tensor(4.0).double()
        >>> slices = th.ops.Slices.cut(torch.arange(3), bounds=torch.tensor([0, 3]))
        >>> th.ops.list_terms(events, span, slices, torch.tensor([0.5]).double(), 0).later.tolist()
        [1, 1]
    """
    if any(field.shape != noise.shape for field in slices[1:]):
        raise ValueError(f"noise {list(noise.shape)} must have one number for each slice.")
    none = events.types[:0]
    drawn = (none, none, none, noise[:0]) if pairs is None else (*pairs[0], pairs[1].stands_for)
    sequences = events.sequence_ids if events.num_sequences > 1 else none
    data = (events.times, events.types, sequences, events.offsets, events.starts, events.ends)
    numbers, indices = _list_terms(*data, span, *drawn, *slices, noise, num_near)
    return Listed(Pairs(*numbers[:3], *indices[:2]), numbers[3:], *indices[2:])


def stratum_moments(values: Tensor, factors: Tensor, strata: Tensor, bounds: Tensor) -> Tensor:
    """``[3, S + 1]``, the count, the sum and the sum of squares of the terms in each stratum.

    Args:
        values, factors: ``[2, E]``, as in `Listed`. A pair's term is the sum of their two products,
            over its first factor.
        strata, bounds: Those of the draw.

    Example:
        >>> values, factors = torch.tensor([[[1, 3], [0, 0]], [[1, 1], [0, 0]]]).double()
        >>> strata, bounds = torch.tensor([0, 0]), torch.tensor([0.0, 2.0]).double()
        >>> th.ops.stratum_moments(values, factors, strata, bounds)[:, 0].tolist()
        [2.0, 4.0, 10.0]
    """
    if values.shape != factors.shape or len(values) != 2 or len(strata) > values.shape[1]:
        raise ValueError(f"values {list(values.shape)} and factors must both be [2, E].")
    return _stratum_moments(values.detach(), factors, strata, bounds)


def _fake_terms(times: Tensor, types: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    size = inputs[5].shape[0] + 2 * inputs[-2].shape[0]
    return times.new_empty(5, size), types.new_empty(4, size)


_uniform = define(
    "uniform",
    "Tensor state, SymInt size, bool rotating",
    1,
    lambda state, size, _: state.new_empty(size, dtype=torch.float64),
)
_allocate = define(
    "allocate",
    "Tensor moments, Tensor sizes, Tensor fixed, SymInt budget",
    2,
    lambda moments, *_: tuple(moments.new_empty(moments.shape[1]) for _ in range(2)),
)
_list_terms = define(
    "list_terms",
    "Tensor times, Tensor types, Tensor sequences, Tensor offsets, Tensor starts, Tensor ends, "
    "Tensor span, Tensor later, Tensor earlier, Tensor strata, Tensor stands_for, "
    "Tensor order, Tensor firsts, Tensor widths, Tensor sizes, Tensor noise, SymInt num_near",
    2,
    _fake_terms,
)
_stratum_moments = define(
    "stratum_moments",
    "Tensor values, Tensor factors, Tensor strata, Tensor bounds",
    1,
    lambda *x: x[3].new_empty(3, x[3].shape[0]),
)
_draw_pairs = define(
    "draw_pairs",
    "Tensor order, Tensor offsets, Tensor ranks, Tensor edges, Tensor bounds, Tensor noise, "
    "SymInt size",
    3,
    lambda order, *inputs: tuple(order.new_empty(inputs[-1]) for _ in range(3)),
)
