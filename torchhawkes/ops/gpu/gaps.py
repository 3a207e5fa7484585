"""The gap scan in Triton.

A program takes a span of one sequence and a block of types, and walks its gaps in tiles of gaps by
types by components, with a parallel scan down each tile. States live in registers. The backward
pass first walks forward to keep one state per tile, then rebuilds each tile's states on its way
back.

Sequences are cut into spans only if they are too few to fill a GPU. Each walk is then made twice.
The first starts every span from zero, and keeps what it leaves and by how much it fades what came
before. The second starts from those summaries.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops.gpu.recurrence import compose
from torchhawkes.ops.gpu.runtime import launch
from torchhawkes.ops.gpu.special import fade_means

TILE = 512  # gaps by types by components
MAX_COLUMNS = 16  # types by components, unless there are more components
BUSY = 256  # programs that fill a GPU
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
    states = baseline.new_empty(len(gaps), walk.tiles, *jumps.shape[2:])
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
        block, blocks = max(2, TILE // (types * components)), triton.cdiv(num_types, types)
        self.tiles, wanted = triton.cdiv(length + 1, block), BUSY // max(1, size * blocks)
        span = triton.cdiv(self.tiles, wanted if min(wanted, self.tiles) >= LEAST_SPANS else 1)
        self.grid = (size, blocks, triton.cdiv(self.tiles, span))
        self.arguments = (
            *(x.contiguous() for x in tensors),
            length,
            num_types,
            count,
            span * block,
        )
        self.summaries = None
        if self.grid[2] > 1:
            self.summaries = baseline.new_empty(size, self.grid[2], 2, num_types, count)
        self.constants = {
            "BLOCK": block,
            "TYPES": types,
            "COMPONENTS": components,
            "BY_GAP": baseline.shape[1] == gaps.shape[1],
            "BY_EVENT": decay.shape[1] == length,
            "SQUARED": squared,
        }

    def run(self, program: Any, *buffers: Tensor | None) -> None:
        given = (*self.arguments, self.summaries, *buffers)
        for summarises in (False,) if self.summaries is None else (True, False):
            launch(program, self.grid, *given, SUMMARISES=summarises, **self.constants)


@triton.jit
def _axes(BLOCK: tl.constexpr, TYPES: tl.constexpr, COMPONENTS: tl.constexpr):
    """This program's sequence, then the rows, types and components of its tiles."""
    d = tl.program_id(1) * TYPES + tl.arange(0, TYPES)[None, :, None]
    down, k = tl.arange(0, BLOCK)[:, None, None], tl.arange(0, COMPONENTS)[None, None, :]
    return tl.program_id(0).to(tl.int64), down, d, k


@triton.jit
def _gap(gaps, decay, b, n, k, last, length, count, BY_EVENT: tl.constexpr):
    """The length of gaps ``n``, their decays, and where those lie. Zeros past gap ``last``."""
    gap = tl.load(gaps + b * (length + 1) + n, (n >= 0) & (n <= last), other=0.0)
    place = ((b * length + n - 1) if BY_EVENT else (b + 0 * n)) * count + k
    rate = tl.load(decay + place, (n > 0) & (n <= last) & (k < count), other=0.0)
    return gap.to(rate.dtype), rate, place


@triton.jit
def _recur(factors, terms, carried, is_first, REVERSE: tl.constexpr):
    """``x[n] = factors[n] * x[n - 1] + terms[n]`` along a tile, from ``carried`` before it."""
    terms += tl.where(is_first, factors * carried, 0.0)
    pair = (tl.broadcast_to(factors, terms.shape), terms)
    return tl.associative_scan(pair, 0, compose, reverse=REVERSE)[1]


@triton.jit
def _total(values, AXIS: tl.constexpr):
    return tl.sum(values, AXIS, keep_dims=True)


@triton.jit
def _states(
    gaps, jumps, decay, carried, b, n, down, d, k, last, length, num_types, count,
    BY_EVENT: tl.constexpr,
):  # fmt: skip
    """The states at the start of gaps ``n``, where their jumps lie, and their fading."""
    gap, rate, _ = _gap(gaps, decay, b, n - 1, k, last, length, count, BY_EVENT)
    place = ((b * length + n - 1) * num_types + d) * count + k
    real = (n > 0) & (n <= last) & (d < num_types) & (k < count)
    jump = tl.load(jumps + place, real, other=0.0).to(rate.dtype)
    return _recur(tl.exp(-rate * gap), jump, carried, down == 0, False), place, real, rate * gap


@triton.jit
def _summary(summaries, b, span, d, k, num_types, count):
    """Where a span's state lies, where its decay times do, and which of them exist."""
    at = summaries + ((b * tl.num_programs(2) + span) * 2 * num_types + d) * count + k
    return at, at + num_types * count, (d < num_types) & (k < count)


@triton.jit
def _combined(summaries, state, b, span, stop, STEP: tl.constexpr, d, k, num_types, count):
    """``state`` after the spans from ``span`` up to ``stop``."""
    while span != stop:
        left, exponents, valid = _summary(summaries, b, span, d, k, num_types, count)
        state = state * tl.exp(-tl.load(exponents, valid, 0.0)) + tl.load(left, valid, 0.0)
        span += STEP
    return state


@triton.jit
def _span_of_tie(gaps, b, top, last, length, width):
    """The span with the last gap above zero, up to gap ``top``. A tie sees what ends that gap."""
    while (top > 0) & (tl.load(gaps + b * (length + 1) + top, top <= last, other=1.0) == 0):
        top -= 1
    return top // width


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
    gaps, types, lengths, baseline, jumps, decay, length, num_types, count, width, summaries,
    intensities, integrals, kept, SUMMARISES: tl.constexpr,
    BLOCK: tl.constexpr, TYPES: tl.constexpr, COMPONENTS: tl.constexpr,
    BY_GAP: tl.constexpr, BY_EVENT: tl.constexpr, SQUARED: tl.constexpr,
):  # fmt: skip
    b, down, d, k = _axes(BLOCK, TYPES, COMPONENTS)
    last, is_bottom = tl.load(lengths + b), down == BLOCK - 1
    carried = tl.zeros([1, TYPES, COMPONENTS], baseline.dtype.element_ty)
    seen = tl.zeros([1, TYPES, 1], carried.dtype)
    span, faded = tl.program_id(2).to(tl.int64), tl.zeros_like(carried)
    top = span * width
    first = top
    if summaries is not None and not SUMMARISES:
        if kept is None:
            top = _span_of_tie(gaps, b, top, last, length, width) * width
        carried = _combined(summaries, carried, b, 0 * b, top // width, 1, d, k, num_types, count)
    while top <= tl.minimum(last, first + width - 1):
        n = top + down
        states, _place, _real, exponents = _states(
            gaps, jumps, decay, carried, b, n, down, d, k, last, length, num_types, count, BY_EVENT
        )
        if SUMMARISES:
            faded += _total(exponents, 0)
        elif kept is not None:
            tile = b * tl.cdiv(length + 1, BLOCK) + top // BLOCK
            cells = (tile * num_types + d) * count + k
            tl.store(kept + cells, carried, (d < num_types) & (k < count))
        else:
            gap, rate, _decays = _gap(gaps, decay, b, n, k, last, length, count, BY_EVENT)
            left, mean, _slope = fade_means(rate * gap)
            row = (b * (length + 1) + n) if BY_GAP else (b + 0 * n)
            level = tl.load(
                baseline + row * num_types + d, (n <= last) & (d < num_types), other=0.0
            )
            if SQUARED:
                shared = 2 * level * mean + _pairs(states, rate * gap, k, count)[1]
                average = level * level + _total(states * shared, 2)
            else:
                average = level + _total(states * mean, 2)
            at = integrals + b * (length + 1) + n
            tl.atomic_add(at, gap * _total(average, 1), (n >= first) & (n <= last), sem="relaxed")

            # After a gap of zero, an event sees what the one before it saw.
            fresh = tl.where(gap > 0, _total(states * left, 2), 0.0)
            visible = _recur((gap == 0).to(gap.dtype), fresh, seen, down == 0, False)
            seen = _total(tl.where(is_bottom, visible, 0.0), 0)
            own = tl.load(types + b * length + n, n < last, other=-1) == d
            tl.store(intensities + b * length + n + 0 * d, level + visible, own & (n >= first))
        carried = _total(tl.where(is_bottom, states, 0.0), 0)
        top += BLOCK
    if SUMMARISES:
        at_state, at_faded, valid = _summary(summaries, b, span, d, k, num_types, count)
        tl.store(at_state, carried, valid)
        tl.store(at_faded, faded, valid)


@triton.jit
def walk_gaps_back(
    gaps, types, lengths, baseline, jumps, decay, length, num_types, count, width, summaries,
    kept, at_events, at_gaps, for_gaps, for_baseline, for_jumps, for_decay,
    SUMMARISES: tl.constexpr,
    BLOCK: tl.constexpr, TYPES: tl.constexpr, COMPONENTS: tl.constexpr,
    BY_GAP: tl.constexpr, BY_EVENT: tl.constexpr, SQUARED: tl.constexpr,
):  # fmt: skip
    b, down, d, k = _axes(BLOCK, TYPES, COMPONENTS)
    last, is_bottom = tl.load(lengths + b), down == BLOCK - 1
    adjoint = tl.zeros([1, TYPES, COMPONENTS], baseline.dtype.element_ty)
    waiting = tl.zeros([1, TYPES, 1], adjoint.dtype)
    all_levels, all_rates = tl.zeros_like(waiting), tl.zeros([1, 1, COMPONENTS], adjoint.dtype)
    span, faded = tl.program_id(2).to(tl.int64), tl.zeros_like(adjoint)
    top = tl.minimum(last, (span + 1) * width - 1) // BLOCK * BLOCK
    if summaries is not None:
        # The span's last event may tie with later ones, whose upstream gradients then wait for it.
        later = (span + 1) * width
        while tl.load(gaps + b * (length + 1) + later, later < last, other=1.0) == 0:
            is_own = tl.load(types + b * length + later) == d
            waiting += tl.where(is_own, tl.load(at_events + b * length + later), 0.0)
            later += 1
        if not SUMMARISES:
            final = tl.num_programs(2) - 1 + 0 * b
            adjoint = _combined(summaries, adjoint, b, final, span, -1, d, k, num_types, count)
    while top >= span * width:
        n, tile = top + down, b * tl.cdiv(length + 1, BLOCK) + top // BLOCK
        cells = (tile * num_types + d) * count + k
        carried = tl.load(kept + cells, (d < num_types) & (k < count), other=0.0)
        states, place, real, _exponents = _states(
            gaps, jumps, decay, carried, b, n, down, d, k, last, length, num_types, count, BY_EVENT
        )
        gap, rate, decays = _gap(gaps, decay, b, n, k, last, length, count, BY_EVENT)
        left, mean, deriv = fade_means(rate * gap)
        row, has_level = b * (length + 1) + n, (n <= last) & (d < num_types)
        levels = (row if BY_GAP else (b + 0 * n)) * num_types + d
        level = tl.load(baseline + levels, has_level, other=0.0)

        # The gradient of the gap's mean, and the integrand at its end.
        if SQUARED:
            pair_left, pair_mean, pair_deriv = _pairs(states, rate * gap, k, count)
            by_state = 2 * (level * mean + pair_mean)
            by_exponent = 2 * states * (level * deriv + pair_deriv)
            by_level = 2 * (level + _total(states * mean, 2))
            at_end = level * level + _total(states * (2 * level * left + pair_left), 2)
        else:
            by_state, by_exponent, by_level = mean, states * deriv, 1.0
            at_end = level + _total(states * left, 2)

        # The events of a tie all add to the adjoint at the end of the gap before the tie.
        own = tl.load(types + b * length + n, n < last, other=-1) == d
        upstreams = tl.where(own, tl.load(at_events + b * length + n, n < last, other=0.0), 0.0)
        following = tl.load(gaps + row + 1, n < last, other=1.0).to(gap.dtype)
        ties = _recur((following == 0).to(gap.dtype), upstreams, waiting, is_bottom, True)
        waiting = _total(tl.where(down == 0, ties, 0.0), 0)
        upstream = tl.load(at_gaps + row, n <= last, other=0.0)
        direct = upstream * gap * by_state
        terms = direct + left * tl.where(gap > 0, ties, 0.0)
        adjoints = _recur(left, terms, adjoint, is_bottom, True)
        adjoint = _total(tl.where(down == 0, adjoints, 0.0), 0)
        if SUMMARISES:
            faded += _total(rate * gap, 0)
        else:
            tl.store(for_jumps + place, adjoints.to(for_jumps.dtype.element_ty), real)

            passed = _total(states * (adjoints - direct), 1)
            on_gap = upstream * _total(at_end, 1) - _total(rate * passed, 2)
            tl.atomic_add(for_gaps + row, on_gap.to(tl.float64), n <= last, sem="relaxed")
            on_level = upstreams + upstream * gap * by_level
            on_rate = gap * (upstream * gap * _total(by_exponent, 1) - passed)
            if BY_GAP:
                tl.store(for_baseline + levels, on_level, has_level)
            else:
                all_levels += _total(on_level, 0)
            if BY_EVENT:
                has_rate = (n > 0) & (n <= last) & (k < count)
                tl.atomic_add(for_decay + decays, on_rate, has_rate, sem="relaxed")
            else:
                all_rates += _total(on_rate, 0)
        top -= BLOCK
    if SUMMARISES:
        at_state, at_faded, valid = _summary(summaries, b, span, d, k, num_types, count)
        tl.store(at_state, adjoint, valid)
        tl.store(at_faded, faded, valid)
    if not SUMMARISES and not BY_GAP:
        tl.atomic_add(for_baseline + b * num_types + d, all_levels, d < num_types, sem="relaxed")
    if not SUMMARISES and not BY_EVENT:
        tl.atomic_add(for_decay + b * count + k, all_rates, k < count, sem="relaxed")
