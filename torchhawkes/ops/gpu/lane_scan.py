"""The exponential scan in which each lane walks its own chunk of events.

A column is one source type and one channel, or with decays per pair one entry of the weights. Its
state has three parts: ``level``, the decayed sum over strictly earlier events; ``moment``, that
sum weighted by their lags, for the decay's gradient; and ``tied``, the strength of the events at
the present time, which join ``level`` once time moves on. With senders, the factors of a low-rank
table take the place of the source types.

A first launch sums what each chunk's own events leave at its end. In a second, each lane starts
from the chunks before its own, and walks it with a block of columns in registers. A product of the
targets with the states gathers the weights' gradient, and each program stores its sums once. If
the columns take several blocks, a sweep for the intensities comes before that for the gradients.

The chunks take 8 or 12 bytes for each event. Decays per pair take D times the work, in 270 MB of
states or about eight times the weights' size, whichever is more.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchhawkes.ops import reference
from torchhawkes.ops.gpu.chunks import END, ROLE_BITS, ROLES, SCORED, START, chunks_of
from torchhawkes.ops.gpu.outer import LEAST_SIDE, MOST_TARGETS, grouped_sums
from torchhawkes.ops.gpu.runtime import copies, launch

LANES, LEAST_STEPS = 32, 32  # chunks in a program, and steps in a chunk
MAX_PROGRAMS = 4096  # along the events
# The chunks' states and the programs' sums have two numbers for each event, within these limits.
LEAST_NUMBERS, MAX_NUMBERS = 2**19, 2**25
MAX_VALUES = 2**26  # from all the blocks that sweep together
FORGOTTEN = tl.constexpr(reference.FORGOTTEN)
SLOW = tl.constexpr(1 / 32)  # decay times in a gap, below which a short series gives its fading


class LaneScan:
    """The chunks' states, and the sweeps that start from them.

    Args:
        events: As `chunks_of` takes them. With windows, the kernels are densities, and `log_sum`
            takes off the compensator.
    """

    def __init__(
        self,
        events: tuple[Tensor, ...],
        strengths: Tensor,
        senders: Tensor,
        weights: Tensor,
        decay: Tensor,
    ) -> None:
        self.weights, self.decay, self.size = weights.contiguous(), decay, len(events[0])
        num_types, sources, channels = weights.shape
        by_pair = decay.shape == weights.shape and not senders.numel()
        self.columns = weights.numel() if by_pair else sources * channels
        self.has_windows, self.is_atomic = len(events) > 4, num_types > MOST_TARGETS and not by_pair
        targets, width, self.warps = _tile(num_types, self.columns, weights.itemsize, by_pair)
        self.blocks = triton.cdiv(self.columns, width)
        # The lanes then read neighbouring weights, whatever their types.
        self.by_column = self.weights if by_pair else weights.permute(1, 2, 0).contiguous()

        steps = self.size + (2 * len(events[-1]) if self.has_windows else 0)
        # Very many pairs fill a GPU by their columns alone.
        lanes = 1 if by_pair and 3 * LANES * self.columns > MAX_NUMBERS else LANES
        each = 3 * (lanes + 1) * self.columns + (0 if self.is_atomic else weights.numel())
        room = min(MAX_NUMBERS, max(LEAST_NUMBERS, 2 * steps))
        length = triton.cdiv(steps, lanes * max(1, min(MAX_PROGRAMS, room // each)))
        length = max(LEAST_STEPS, length)
        self.chunks = chunks = chunks_of(events, weights, length, lanes)
        count = chunks.gaps.shape[1]
        self.programs = count // lanes
        self.arguments = (
            *chunks,
            chunks.spread(strengths) if len(strengths) else None,
            senders.contiguous() if senders.numel() else None,
            decay.contiguous(),
            weights.new_empty(3, self.columns, count),
            weights.new_empty(3, self.columns, self.programs),
            *(length, count, self.columns, sources, channels, decay.numel()),
        )
        self.constants = {"WIDTH": width, "LANES": lanes, "ONE_RATE": decay.numel() == 1}
        grid = (self.programs * self.blocks,)
        launch(summarise_chunks, grid, *self.arguments, **self.constants, num_warps=1)
        self.constants |= {"TARGETS": targets, "BY_PAIR": by_pair, "WINDOWS": self.has_windows}

    def values(self) -> Tensor:
        return self._received().T.flatten()[: self.size].clone()

    def gradients(self, grad: Tensor) -> tuple[Tensor, ...]:
        return self._gradients(self.chunks.spread(grad))

    def log_sum(self, baseline: Tensor) -> tuple[Tensor, ...]:
        """The value, and its gradients in the baseline, the weights and the decay."""
        values = baseline.new_empty(self.programs, self.blocks)
        for_baseline = baseline.new_empty(self.programs, len(baseline))
        received = self._received() if self.blocks > 1 else None
        others = self._gradients(received, baseline.contiguous(), values, for_baseline)
        return values.sum(), for_baseline.sum(0), *others

    def _received(self) -> Tensor:
        """What each step receives from all the columns."""
        total, shape = None, self.chunks.gaps.shape
        at_once = max(1, MAX_VALUES // max(1, shape.numel()))
        for first in range(0, self.blocks, at_once):
            parts = self.weights.new_empty(min(at_once, self.blocks - first), *shape)
            self._sweep(first, len(parts), parts, *[None] * 5, 1)
            own = parts.sum(0) if len(parts) > 1 else parts[0]
            total = own if total is None else total + own
        assert total is not None
        return total

    def _gradients(self, by_step: Tensor | None, *logged: Tensor) -> tuple[Tensor, Tensor]:
        weights, decay = self.weights, self.decay
        for_decay = weights.new_empty(self.programs * self.columns // decay.numel(), *decay.shape)
        if self.is_atomic:
            for_weights = copies(weights, self.size)
        else:
            for_weights = weights.new_empty(self.programs, *weights.shape)
        buffers = (by_step, *(logged or [None] * 3), for_weights, for_decay)
        self._sweep(0, self.blocks, *buffers, len(for_weights), warps=self.warps)
        return for_weights.sum(0).to(weights.dtype), for_decay.sum(0)

    def _sweep(self, first: int, blocks: int, *buffers: Any, warps: int = 1) -> None:
        given = (*self.arguments, self.by_column, len(self.weights), first, *buffers)
        launch(sweep_chunks, (self.programs * blocks,), *given, **self.constants, num_warps=warps)


def _tile(num_types: int, columns: int, itemsize: int, by_pair: bool) -> tuple[int, int, int]:
    """A program's targets and columns, and the warps of its sweep for the gradients.

    In one warp each lane is one thread, and waits for no other. That is fastest even where some
    registers spill, until a table in float64 is too large for it.
    """
    if by_pair or num_types > MOST_TARGETS:
        return 1, min(triton.next_power_of_2(columns), 4 * LEAST_SIDE.value // itemsize), 1
    targets = max(LEAST_SIDE.value, triton.next_power_of_2(num_types))
    return targets, LEAST_SIDE.value, 4 if itemsize == 8 and targets > 32 else 1


@triton.jit
def _locate(
    decay, count, columns, num_rates, first_block,
    WIDTH: tl.constexpr, LANES: tl.constexpr, ONE_RATE: tl.constexpr,
):  # fmt: skip
    """This program's place along the events and among the blocks; its chunks, columns and rates."""
    programs = count // LANES
    here, block = (tl.program_id(0) % programs).to(tl.int64), tl.program_id(0) // programs
    column = ((first_block + block) * WIDTH + tl.arange(0, WIDTH))[:, None]
    if ONE_RATE:
        rate = tl.load(decay + tl.zeros([1, 1], tl.int32))
    else:
        rate = tl.load(decay + tl.minimum(column, columns - 1) % num_rates)
    return here, block.to(tl.int64), (here * LANES + tl.arange(0, LANES))[None, :], column, rate


@triton.jit
def _read(gaps, codes, at):
    """A step. It is read one step early, so that no lane waits for memory."""
    return tl.load(gaps + at), tl.load(codes + at)


@triton.jit
def _gathered(table, cells, valid):
    """A flat load, since for a tile Triton would spread each lane over several threads."""
    flat = tl.load(table + tl.reshape(cells, [cells.numel]), tl.reshape(valid, [cells.numel]), 0.0)
    return tl.reshape(flat, cells.shape)


@triton.jit
def _sent(kind, strengths, senders, at, column, columns, source, dtype: tl.constexpr):
    """What the events of these types add to each column."""
    if senders is None:
        sent = (kind == source).to(dtype)
    else:
        cells = kind.to(tl.int64) * columns + column
        sent = _gathered(senders, cells, (kind >= 0) & (column < columns))
    if strengths is not None:
        sent *= tl.load(strengths + at)
    return sent


@triton.jit
def _advance(level, moment, tied, excess, gap, rate):
    """The state after a gap.

    In float32 a long chain of factors near one would drift. So a slow level changes by Kahan's
    summation, in which ``excess`` is what rounding has added to it.
    """
    joining = tl.where(gap != 0, tied, 0.0)
    z, whole = rate * tl.maximum(gap, 0.0), level + joining
    fade = tl.where(gap < 0, 0.0, tl.exp(-z))
    if rate.dtype == tl.float32:
        change = joining - whole * (z * (1 - z / 2 * (1 - z / 3 * (1 - z / 4)))) - excess
        is_slow, summed = (z < SLOW) & (gap >= 0), level + change
        excess = tl.where(is_slow, (summed - level) - change, 0.0)
        level = tl.where(is_slow, summed, whole * fade)
    else:
        level = whole * fade
    return level, (moment + gap * whole) * fade, tied - joining, excess


@triton.jit
def _moved(level, moment, tied, lag, counts, rate):
    """States, ``lag`` later. Where they do not count, they are zero."""
    level += tl.where(lag > 0, tied, 0.0)
    tied = tl.where(counts & (lag <= 0), tied, 0.0)
    lag = tl.where(counts, lag, 0.0).to(rate.dtype)
    fade = tl.where(counts, tl.exp(-rate * lag), 0.0)
    return level * fade, (moment + lag * level) * fade, tied


@triton.jit
def _across(values):
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def _store_state(at, stride, level, moment, tied, valid):
    tl.store(at, level, valid)
    tl.store(at + stride, moment, valid)
    tl.store(at + stride + stride, tied, valid)


@triton.jit
def _load_state(at, stride, valid):
    level, moment = tl.load(at, valid, other=0.0), tl.load(at + stride, valid, other=0.0)
    return level, moment, tl.load(at + stride + stride, valid, other=0.0)


@triton.jit
def summarise_chunks(
    gaps, codes, times, sequences, strengths, senders, decay, by_chunk, by_program,
    length, count, columns, sources, channels, num_rates,
    WIDTH: tl.constexpr, LANES: tl.constexpr, ONE_RATE: tl.constexpr,
):  # fmt: skip
    here, _block, chunk, column, rate = _locate(
        decay, count, columns, num_rates, 0, WIDTH, LANES, ONE_RATE
    )
    source, is_column = column // channels % sources, column < columns
    level = tl.zeros([WIDTH, LANES], rate.dtype)
    moment, tied, excess = level, level, level
    at, step, ahead = chunk, 0, _read(gaps, codes, chunk)
    while step < length:
        gap, code = ahead
        ahead = _read(gaps, codes, at + tl.where(step + 1 < length, count, 0))
        level, moment, tied, excess = _advance(level, moment, tied, excess, gap, rate)
        kind = code >> ROLE_BITS
        tied += _sent(kind, strengths, senders, at, column, columns, source, rate.dtype)
        at, step = at + count, step + 1
    _store_state(by_chunk + column * count + chunk, columns * count, level, moment, tied, is_column)

    last, programs = (here + 1) * LANES, count // LANES
    lag = tl.load(times + last) - tl.load(times + chunk + 1)
    counts = tl.load(sequences + last) == tl.load(sequences + chunk + 1)
    level, moment, tied = _moved(level, moment, tied, lag, counts, rate)
    _store_state(
        by_program + column * programs + here, columns * programs,
        _across(level), _across(moment), _across(tied), is_column,
    )  # fmt: skip


@triton.jit
def _state_before(
    times, sequences, by_chunk, by_program, count, columns, here, chunk, column, rate,
    LANES: tl.constexpr,
):  # fmt: skip
    """The state before each chunk: from the earlier programs, then from this one's chunks."""
    first, programs, is_column = here * LANES, count // LANES, column < columns
    opens, owner = tl.load(times + first), tl.load(sequences + first)
    levels = tl.zeros(column.shape, tl.float64)
    moments, ties, top = levels, levels, here
    while top > 0:
        earlier = top - 1 - tl.arange(0, LANES)[None, :]
        ends = tl.maximum(earlier + 1, 0) * LANES
        lag, counts = opens - tl.load(times + ends), tl.load(sequences + ends) == owner
        at = by_program + column * programs + earlier
        found = _load_state(at, columns * programs, is_column & counts)
        found = _moved(found[0], found[1], found[2], lag, counts, rate)
        levels, moments = levels + _across(found[0]), moments + _across(found[1])
        ties += _across(found[2])
        is_over = (tl.min(counts.to(tl.int32)) == 0) | (tl.max(lag) * tl.min(rate) > FORGOTTEN)
        top = tl.where(is_over, 0, top - LANES)

    now, own = tl.load(times + chunk), tl.load(sequences + chunk)
    level, moment, tied = _moved(
        levels.to(rate.dtype), moments.to(rate.dtype), ties.to(rate.dtype),
        now - opens, own == owner, rate,
    )  # fmt: skip
    other = first
    while other < first + LANES - 1:
        left = _load_state(by_chunk + column * count + other, columns * count, is_column)
        follows = (chunk > other) & (own == tl.load(sequences + other + 1))
        left = _moved(left[0], left[1], left[2], now - tl.load(times + other + 1), follows, rate)
        level, moment, tied = level + left[0], moment + left[1], tied + left[2]
        other += 1
    return level, moment, tied


@triton.jit(do_not_specialize=["count"])  # Triton 3.6 fails at a loop that cannot run
def sweep_chunks(
    gaps, codes, times, sequences, strengths, senders, decay, by_chunk, by_program,
    length, count, columns, sources, channels, num_rates, weights, num_types, first_block,
    by_step, baseline, values, for_baseline, for_weights, for_decay, num_copies,
    WIDTH: tl.constexpr, LANES: tl.constexpr, ONE_RATE: tl.constexpr,
    TARGETS: tl.constexpr, BY_PAIR: tl.constexpr, WINDOWS: tl.constexpr,
):  # fmt: skip
    """With no ``for_weights``, it writes what each step receives to ``by_step``.

    Otherwise that holds each step's upstream gradient. With a ``baseline`` the sweep is for a log
    sum, and ``by_step`` holds what the steps receive, unless this block has all the columns.
    """
    here, block, chunk, column, rate = _locate(
        decay, count, columns, num_rates, first_block, WIDTH, LANES, ONE_RATE
    )
    level, moment, tied = _state_before(
        times, sequences, by_chunk, by_program, count, columns, here, chunk, column, rate, LANES
    )
    source, is_column = column // channels % sources, column < columns
    targets = tl.arange(0, TARGETS)[:, None]
    cells, is_cell = targets * columns + column.T, (targets < num_types) & is_column.T
    if BY_PAIR:
        outgoing = tl.load(weights + column, is_column, other=0.0)
    elif WINDOWS:
        outgoing = tl.sum(tl.load(weights + column.T * num_types + targets, is_cell, 0.0), 0)
        outgoing = outgoing[:, None]
    zeros = tl.zeros_like(level)
    table = zeros if BY_PAIR else tl.zeros([TARGETS, WIDTH], rate.dtype)
    excess, derivs, upstreams, masses = zeros, zeros, zeros, zeros
    logs, duration = tl.zeros([1, LANES], tl.float64), tl.zeros([1, LANES], tl.float64)
    at, step, ahead = chunk, 0, _read(gaps, codes, chunk)
    while step < length:
        gap, code = ahead
        ahead = _read(gaps, codes, at + tl.where(step + 1 < length, count, 0))
        level, moment, tied, excess = _advance(level, moment, tied, excess, gap, rate)
        kind, role = code >> ROLE_BITS, code & (ROLES - 1)
        sent = _sent(kind, strengths, senders, at, column, columns, source, rate.dtype)
        if BY_PAIR:
            reads = (role == SCORED) & (kind == column // (channels * sources))
            row = tl.where(reads, outgoing, 0.0)
        else:
            reads = (role == SCORED) & is_column
            row = _gathered(weights, column * num_types + kind, reads)
        if WINDOWS:
            row *= rate
        if for_weights is None or by_step is None:
            received = tl.sum(row * level, 0, keep_dims=True)
        else:
            received = tl.load(by_step + at)

        if for_weights is None:
            tl.store(by_step + block * length * count + at, received)
        else:
            if baseline is None:
                upstream = received
            else:
                intensity = received + tl.load(baseline + kind, role == SCORED, other=1.0)
                upstream = tl.where(role == SCORED, 1 / intensity, 0.0)
                logs += tl.log(intensity).to(tl.float64)
                upstreams += sent * upstream
            derivs -= upstream * row * moment
            if BY_PAIR:
                table += tl.where(reads, upstream * level, 0.0)
            elif TARGETS >= LEAST_SIDE:
                table += grouped_sums(kind == targets, (upstream * level).T)
            else:
                copy = (at % num_copies * num_types + kind) * columns
                share = (upstream * level).to(tl.float64)
                tl.atomic_add(for_weights + copy + column, share, reads, sem="relaxed")
            if WINDOWS:
                # The children of the scored events, and of history, less those still to come.
                sign = (role == START).to(rate.dtype) - (role == END).to(rate.dtype)
                masses += tl.where(role == SCORED, sent, sign * (level + tied))
                derivs += sign * outgoing * moment
                duration += tl.where((role == SCORED) | (role == END), gap, 0.0).to(tl.float64)
        tied += sent
        at, step = at + count, step + 1

    if for_weights is not None:
        deriv, mass, time = _across(derivs), _across(masses), tl.sum(duration)
        if BY_PAIR:
            total = _across(table)
            if WINDOWS:
                deriv, total = deriv + outgoing * total, rate * total - mass
            tl.store(for_weights + here * columns + column, total, is_column)
        elif TARGETS >= LEAST_SIDE:
            if WINDOWS:
                own = tl.load(weights + column.T * num_types + targets, is_cell, other=0.0)
                deriv += tl.sum(own * table, 0)[:, None]
                table = rate.T * table - mass.T
            tl.store(for_weights + here * num_types * columns + cells, table, is_cell)
        tl.store(for_decay + here * columns + column, deriv, is_column)
        if baseline is not None:
            has_rate = (column % channels == 0) & (column < sources * channels)
            value = tl.where(block == 0, tl.sum(logs), 0.0)
            if WINDOWS:
                value -= time * tl.sum(tl.load(baseline + source, has_rate, other=0.0))
                value -= tl.sum(outgoing * mass)
            tl.store(values + here * tl.cdiv(columns, WIDTH) + block, value)
            tl.store(for_baseline + here * sources + source, _across(upstreams) - time, has_rate)
