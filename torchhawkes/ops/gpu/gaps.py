"""The gap scan in Triton.

Each lane walks one span of one sequence, with a block of types by components in registers. Its
state has two parts: ``level``, which the next event sees, and ``tied``, the jumps at the present
time, which join it once time moves on. The backward pass first walks forward to keep the states.

Sequences are cut into spans only if they are too few to fill a GPU. Each walk is then made twice.
The first starts every span from zero, and keeps what it leaves and by how much it fades what came
before. The second starts from those summaries.

Triton's own parallel scan is of no use here: in reverse, it is wrong for some shapes of tile.
"""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.runtime import launch
from torchhawkes.ops.gpu.special import fade_means

TILE = 128  # lanes by types by components, in one warp
MAX_COLUMNS = 64  # types by components, unless there are more components
BUSY = 4096  # programs that fill a GPU
LEAST_SPANS = 3  # that are worth a second walk


def gap_scan(*inputs: Any) -> tuple[Tensor, Tensor]:
    walk = _Walk(*inputs)
    gaps, types, _, baseline = inputs[:4]
    intensities, integrals = baseline.new_zeros(types.shape), baseline.new_zeros(gaps.shape)
    walk.run(walk_gaps, intensities, integrals, None)
    return intensities, integrals


def gap_scan_backward(at_events: Tensor, at_gaps: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    walk = _Walk(*inputs)
    gaps, _, _, baseline, jumps, decay, _ = inputs
    states = baseline.new_empty(*gaps.shape, *jumps.shape[2:])
    gradients = tuple(x.new_zeros(x.shape) for x in (gaps, baseline, jumps, decay))
    walk.run(walk_gaps, None, None, states)
    walk.run(walk_gaps_back, states, at_events.contiguous(), at_gaps.contiguous(), *gradients)
    return gradients


class _Walk:
    """The launch geometry."""

    def __init__(self, *inputs: Any) -> None:
        *tensors, squared = inputs
        gaps, _, _, baseline, jumps, decay = tensors
        size, length, num_types, count = jumps.shape
        components = triton.next_power_of_2(count)
        types = min(triton.next_power_of_2(num_types), max(1, MAX_COLUMNS // components))
        lanes, blocks = max(1, TILE // (types * components)), triton.cdiv(num_types, types)
        # A lane reads the summaries of all the spans before it, so their number stays at a root.
        spans = min(math.isqrt(length + 1), BUSY * lanes // max(1, size * blocks))
        spans = spans if spans >= LEAST_SPANS else 1
        self.grid = (triton.cdiv(size * spans, lanes), blocks)
        self.arguments = (*(x.contiguous() for x in tensors), size, length, num_types, count, spans)
        self.summaries = None
        if spans > 1:
            self.summaries = baseline.new_empty(size, spans, 3, num_types, count)
        self.constants = {
            "LANES": lanes,
            "TYPES": types,
            "COMPONENTS": components,
            "BY_GAP": baseline.shape[1] == gaps.shape[1],
            "BY_EVENT": decay.shape[1] == length,
            "SQUARED": squared,
            "num_warps": 1,
        }

    def run(self, program: Any, *buffers: Tensor | None) -> None:
        given = (*self.arguments, self.summaries, *buffers)
        for summarises in (False,) if self.summaries is None else (True, False):
            launch(program, self.grid, *given, SUMMARISES=summarises, **self.constants)


@triton.jit
def _axes(lengths, size, spans, LANES: tl.constexpr, TYPES: tl.constexpr, COMPONENTS: tl.constexpr):
    """Each lane's sequence, span and last gap, then the types and the components."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None, None]
    d = tl.program_id(1) * TYPES + tl.arange(0, TYPES)[None, :, None]
    b, k = lane // spans, tl.arange(0, COMPONENTS)[None, None, :]
    return b, lane % spans, tl.load(lengths + b, b < size, other=-1), d, k


@triton.jit
def _gap(gaps, decay, b, n, k, last, length, count, BY_EVENT: tl.constexpr):
    """The length of gaps ``n``, their decays, and where those lie. Zeros past gap ``last``."""
    gap = tl.load(gaps + b * (length + 1) + n, n <= last, other=0.0)
    place = ((b * length + n - 1) if BY_EVENT else b) * count + k
    rate = tl.load(decay + place, (n > 0) & (n <= last) & (k < count), other=0.0)
    return gap.to(rate.dtype), rate, place


@triton.jit
def _total(values, AXIS: tl.constexpr):
    return tl.sum(values, AXIS, keep_dims=True)


@triton.jit
def _summarise(summaries, span, cell, cells, valid, level, tied, exponents, elapsed):
    """Keep what a span leaves and its fading, which is negative if no time passes in it."""
    at = summaries + 3 * span * cells + cell
    tl.store(at, level, valid)
    tl.store(at + cells, tied, valid)
    tl.store(at + 2 * cells, tl.where(elapsed > 0, tl.exp(-exponents), -1.0), valid)


@triton.jit
def _summary(summaries, span, cell, cells, valid):
    at = summaries + 3 * span * cells + cell
    level, tied = tl.load(at, valid, other=0.0), tl.load(at + cells, valid, other=0.0)
    return level, tied, tl.load(at + 2 * cells, valid, other=-1.0)


@triton.jit
def _pairs(states, exponents, k, count):
    """Over the other component of each pair: Σ state × what is left, its mean and derivative."""
    left, mean, deriv = tl.zeros_like(states), tl.zeros_like(states), tl.zeros_like(states)
    other = 0
    while other < count:
        state = _total(tl.where(k == other, states, 0.0), 2)
        curves = fade_means(exponents + _total(tl.where(k == other, exponents, 0.0), 2))
        left, mean = left + state * curves[0], mean + state * curves[1]
        deriv += state * curves[2]
        other += 1
    return left, mean, deriv


@triton.jit
def walk_gaps(
    gaps, types, lengths, baseline, jumps, decay, size, length, num_types, count, spans, summaries,
    intensities, integrals, kept, SUMMARISES: tl.constexpr,
    LANES: tl.constexpr, TYPES: tl.constexpr, COMPONENTS: tl.constexpr,
    BY_GAP: tl.constexpr, BY_EVENT: tl.constexpr, SQUARED: tl.constexpr,
):  # fmt: skip
    b, span, last, d, k = _axes(lengths, size, spans, LANES, TYPES, COMPONENTS)
    cell, cells = d * count + k, num_types * count
    valid = (b < size) & (d < num_types) & (k < count)
    level = tl.zeros([LANES, TYPES, COMPONENTS], baseline.dtype.element_ty)
    tied, exponents, elapsed = level, level, tl.zeros([LANES, 1, 1], level.dtype)
    if summaries is not None and not SUMMARISES:
        other = 0
        while other < spans:
            found = _summary(summaries, b * spans + other, cell, cells, valid & (other < span))
            level = found[0] + tl.where(found[2] < 0, level, (level + tied) * found[2])
            tied = found[1] + tl.where(found[2] < 0, tied, 0.0)
            other += 1
    width, step = tl.cdiv(length + 1, spans), 0
    while step < width:
        n = span * width + step
        gap, rate, _decays = _gap(gaps, decay, b, n, k, last, length, count, BY_EVENT)
        states, row, event = level + tied, b * (length + 1) + n, b * length + n
        left, mean, _deriv = fade_means(rate * gap)
        level, tied = tl.where(gap > 0, states * left, level), tl.where(gap > 0, 0.0, tied)
        tied += tl.load(jumps + event * cells + cell, valid & (n < last), other=0.0).to(rate.dtype)
        if SUMMARISES:
            exponents, elapsed = exponents + rate * gap, elapsed + gap
        elif kept is not None:
            tl.store(kept + row * cells + cell, states, valid & (n <= last))
        else:
            at = baseline + (row if BY_GAP else b) * num_types + d
            base = tl.load(at, (n <= last) & (d < num_types), other=0.0)
            if SQUARED:
                shared = 2 * base * mean + _pairs(states, rate * gap, k, count)[1]
                average = base * base + _total(states * shared, 2)
            else:
                average = base + _total(states * mean, 2)
            tl.atomic_add(integrals + row, gap * _total(average, 1), n <= last, sem="relaxed")
            own = tl.load(types + event, n < last, other=-1) == d
            tl.store(intensities + event + 0 * d, base + _total(level, 2), own)
        step += 1
    if SUMMARISES:
        _summarise(summaries, b * spans + span, cell, cells, valid, level, tied, exponents, elapsed)


@triton.jit
def walk_gaps_back(
    gaps, types, lengths, baseline, jumps, decay, size, length, num_types, count, spans, summaries,
    kept, at_events, at_gaps, for_gaps, for_baseline, for_jumps, for_decay,
    SUMMARISES: tl.constexpr,
    LANES: tl.constexpr, TYPES: tl.constexpr, COMPONENTS: tl.constexpr,
    BY_GAP: tl.constexpr, BY_EVENT: tl.constexpr, SQUARED: tl.constexpr,
):  # fmt: skip
    """Here ``level`` and ``tied`` are the adjoints of those two parts."""
    b, span, last, d, k = _axes(lengths, size, spans, LANES, TYPES, COMPONENTS)
    cell, cells = d * count + k, num_types * count
    valid = (b < size) & (d < num_types) & (k < count)
    level = tl.zeros([LANES, TYPES, COMPONENTS], baseline.dtype.element_ty)
    tied, exponents, elapsed = level, level, tl.zeros([LANES, 1, 1], level.dtype)
    all_bases = tl.zeros([LANES, TYPES, 1], level.dtype)
    all_rates = tl.zeros([LANES, 1, COMPONENTS], level.dtype)
    if summaries is not None and not SUMMARISES:
        other = spans - 1
        while other > 0:
            found = _summary(summaries, b * spans + other, cell, cells, valid & (other > span))
            tied = found[1] + tl.where(found[2] < 0, tied, level * found[2])
            level = found[0] + tl.where(found[2] < 0, level, level * found[2])
            other -= 1
    width, step = tl.cdiv(length + 1, spans), 0
    while step < width:
        n = (span + 1) * width - 1 - step
        gap, rate, decays = _gap(gaps, decay, b, n, k, last, length, count, BY_EVENT)
        row, event, has_base = b * (length + 1) + n, b * length + n, (n <= last) & (d < num_types)
        states = tl.load(kept + row * cells + cell, valid & (n <= last), other=0.0)
        left, mean, deriv = fade_means(rate * gap)
        bases = (row if BY_GAP else b) * num_types + d
        base = tl.load(baseline + bases, has_base, other=0.0)

        # The gradient of the gap's mean, and the integrand at its end.
        if SQUARED:
            pair_left, pair_mean, pair_deriv = _pairs(states, rate * gap, k, count)
            by_state = 2 * (base * mean + pair_mean)
            by_exponent = 2 * states * (base * deriv + pair_deriv)
            by_base = 2 * (base + _total(states * mean, 2))
            at_end = base * base + _total(states * (2 * base * left + pair_left), 2)
        else:
            by_state, by_exponent, by_base = mean, states * deriv, 1.0
            at_end = base + _total(states * left, 2)

        if not SUMMARISES:
            on_jump = tied.to(for_jumps.dtype.element_ty)
            tl.store(for_jumps + event * cells + cell, on_jump, valid & (n < last))
        own = tl.load(types + event, n < last, other=-1) == d
        upstreams = tl.where(own, tl.load(at_events + event, n < last, other=0.0), 0.0)
        upstream = tl.load(at_gaps + row, n <= last, other=0.0)
        level += upstreams
        carried = tl.where(gap > 0, level * left, tied)
        tied = carried + upstream * gap * by_state
        level = tl.where(gap > 0, tied, level)
        if SUMMARISES:
            exponents, elapsed = exponents + rate * gap, elapsed + gap
        else:
            passed = _total(states * carried, 1)
            on_gap = upstream * _total(at_end, 1) - _total(rate * passed, 2)
            tl.atomic_add(for_gaps + row, on_gap.to(tl.float64), n <= last, sem="relaxed")
            on_base = upstreams + upstream * gap * by_base
            on_rate = gap * (upstream * gap * _total(by_exponent, 1) - passed)
            if BY_GAP:
                tl.store(for_baseline + bases, on_base, has_base)
            else:
                all_bases += on_base
            if BY_EVENT:
                has_rate = (n > 0) & (n <= last) & (k < count)
                tl.atomic_add(for_decay + decays, on_rate, has_rate, sem="relaxed")
            else:
                all_rates += on_rate
        step += 1
    if SUMMARISES:
        _summarise(summaries, b * spans + span, cell, cells, valid, level, tied, exponents, elapsed)
    if not SUMMARISES and not BY_GAP:
        has_base = (b < size) & (d < num_types)
        tl.atomic_add(for_baseline + b * num_types + d, all_bases, has_base, sem="relaxed")
    if not SUMMARISES and not BY_EVENT:
        tl.atomic_add(for_decay + b * count + k, all_rates, (b < size) & (k < count), sem="relaxed")
