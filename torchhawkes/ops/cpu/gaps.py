"""The gap scan on a CPU. Threads share out the sequences.

A sequence's states go to a scratch array, which the backward pass fills again. Row n is the state
at the start of gap n, flat over types and components. The components are padded to ``stride``, a
power of two, so each SIMD lane always meets the same one.

A gap's integrand is a constant plus channels: products of the state with a partner, which fade at
one rate. In channel 0 the partner is 1, or for λ² twice the baseline. For λ², channel 1 + r pairs
component k with component k ^ r, so that all of them together cover every pair.
"""

from typing import Any

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from torchhawkes.ops.cpu import lanes
from torchhawkes.ops.cpu.lanes import WIDTH, add_lanes, load, multiply, multiply_add, spread, store
from torchhawkes.ops.cpu.runtime import Array, array, in_parallel, inline, lean
from torchhawkes.ops.cpu.special import fade_means

LEFT, MEAN, DERIV = range(3)  # the curves of `fade_means`


def gap_scan(*inputs: Tensor) -> tuple[Tensor, ...]:
    data, rates = _arrays(*inputs)
    outputs = tuple(np.zeros(x.shape, rates[0].dtype) for x in (data[1], data[0]))
    _run(_forward, data, rates, bool(inputs[-1]), outputs)
    return tuple(torch.from_numpy(x).to(inputs[3]) for x in outputs)


def gap_scan_backward(at_events: Tensor, at_gaps: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    data, rates = _arrays(*inputs)
    outputs = tuple(np.empty_like(x) for x in (data[0], *rates))
    _run(_backward, data, rates, bool(inputs[-1]), (array(at_events), array(at_gaps)), outputs)
    pairs = zip(outputs, (inputs[0], *inputs[3:6]), strict=True)
    return tuple(torch.from_numpy(values).view(given.shape).to(given) for values, given in pairs)


def _arrays(*inputs: Tensor) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The gaps, types and lengths; and the rates, in the baseline's type, with flat jumps."""
    rates = (x.detach().to("cpu", inputs[3].dtype).flatten(2).contiguous() for x in inputs[3:6])
    return tuple(map(array, inputs[:3])), tuple(x.numpy() for x in rates)


def _run(function: Any, data: tuple, rates: tuple, squared: bool, *buffers: tuple) -> None:
    (size, rows), num_types, count = data[0].shape, rates[0].shape[2], rates[2].shape[2]
    stride = 1 << (count - 1).bit_length()
    period, channels = max(stride, WIDTH), 1 + squared * stride
    width = -(-num_types * stride // period) * period
    curves = (3, rows * channels * stride + WIDTH)
    shapes = [(rows + 1, width), curves, width, width, period, period, num_types]
    # numba compiles once for each length of a tuple, which makes these two constants.
    layout = ((0,) * stride, (0,) * channels)

    def task(begin: int, end: int) -> None:
        scratch = tuple(np.zeros(shape, rates[0].dtype) for shape in shapes)
        function(begin, end, data, rates, layout, scratch, *buffers)

    in_parallel(task, size, cost=rows * channels * (30 + width))


@lean
def _forward(
    begin: int, end: int, data: tuple, given: tuple, layout: tuple, scratch: tuple, outputs: tuple
) -> None:
    (gaps, types, lengths), (baseline, jumps, decay) = data, given
    (intensities, integrals), (states, curves, doubled) = outputs, scratch[:3]
    (stride, period, channels), real = _sizes(layout), states.dtype.type
    for b in range(begin, end):
        _fill_curves(gaps[b], lengths[b], decay[b], layout, curves)
        state, visible = states[0], states[1]  # no other rows are needed here
        state[:], visible[:] = 0.0, 0.0
        for n in range(lengths[b] + 1):
            rates, total = baseline[b, min(n, baseline.shape[1] - 1)], spread(real(0))
            constant = _constant(rates, layout, doubled)
            for c in range(channels):
                for lane in range(0, period, WIDTH):
                    amounts = spread(real(0))
                    for j in range(lane, len(state), period):
                        partner = _partner(state, doubled, channels, c, j)
                        amounts = multiply_add(load(state, j), partner, amounts)
                    total = multiply_add(amounts, _curve(curves, MEAN, layout, n, c, lane), total)
            integrals[b, n] = (constant + add_lanes(total)) * gaps[b, n]
            if n == lengths[b]:
                break
            if gaps[b, n] > 0:  # or else the event sees what the one before it saw
                for lane in range(0, period, WIDTH):
                    left = _curve(curves, LEFT, layout, n, 0, lane)
                    for j in range(lane, len(state), period):
                        store(visible, j, multiply(load(state, j), left))
            d = uint64(types[b, n])
            intensity = rates[d]
            for k in range(stride):
                intensity += visible[uint64(d * stride + k)]
            intensities[b, n] = intensity
            _advance(state, jumps[b, n], decay.shape[2], curves, layout, n, state, scratch[3])


@lean
def _backward(
    begin: int,
    end: int,
    data: tuple,
    given: tuple,
    layout: tuple,
    scratch: tuple,
    upstreams: tuple,
    outputs: tuple,
) -> None:
    (gaps, types, lengths), (baseline, jumps, decay), (at_events, at_gaps) = data, given, upstreams
    states, curves, doubled, adjoint, passed, derivs, on_baseline = scratch
    for_gaps, for_baseline, for_jumps, for_decay = outputs
    (stride, _, channels), (num_types, count) = _sizes(layout), (baseline.shape[2], decay.shape[2])
    for b in range(begin, end):
        length = waiting = lengths[b]  # the events from here on are in the adjoint
        _fill_curves(gaps[b], length, decay[b], layout, curves)
        adjoint[:], on_baseline[:], for_decay[b] = 0.0, 0.0, 0.0
        for n in range(length):
            _advance(states[n], jumps[b, n], count, curves, layout, n, states[n + 1], adjoint)
        adjoint[:] = 0.0
        for_gaps[b, length:], for_jumps[b, length:], for_baseline[b, length + 1 :] = 0.0, 0.0, 0.0
        for n in range(length, -1, -1):
            gap, upstream, row = gaps[b, n], at_gaps[b, n], uint64(min(n, baseline.shape[1] - 1))
            if gap > 0:
                for m in range(n, waiting):
                    first, backprop = uint64(types[b, m] * stride), at_events[b, m]
                    for k in range(stride):
                        adjoint[first + uint64(k)] += backprop
                waiting = n
            rates, state = baseline[b, row], states[n]
            on_gap = upstream * (
                _constant(rates, layout, doubled) + _step_back(n, gap, upstream, layout, scratch)
            )
            if n > 0:
                own = uint64(min(n, decay.shape[1]) - 1)
                for k in range(stride):
                    if k < count:
                        on_gap -= decay[b, own, k] * passed[k]
                        for_decay[b, own, k] += derivs[k]
                _unpad(adjoint, stride, for_jumps[b, n - 1], count)
            for_gaps[b, n] = on_gap

            on_rates, means = for_baseline[b, row], curves[MEAN, n * channels * stride :]
            for d in range(num_types):
                deriv = 1.0
                if channels > 1:
                    deriv = 2.0 * rates[d]
                    for k in range(stride):
                        deriv += 2 * state[d * stride + k] * means[k]
                on_rates[d] = on_baseline[d] + upstream * gap * deriv
            if n < length:
                on_rates[uint64(types[b, n])] += at_events[b, n]
            if baseline.shape[1] == 1:
                for d in range(num_types):
                    on_baseline[d] = on_rates[d]


@inline
def _step_back(n: int, gap: float, upstream: float, layout: tuple, scratch: tuple) -> float:
    """Carry the adjoint from the gap's end to its start, and add the integral's part to it.

    For each component, ``passed`` gets the carried adjoint's product with the state, and ``derivs``
    the decay's gradient. It returns the fading part of the integrand at the gap's end.
    """
    states, curves, doubled, adjoint, passed, derivs = scratch[:6]
    (stride, period, channels), state, real = _sizes(layout), states[n], states.dtype.type
    at_end = spread(real(0))
    for lane in range(0, period, WIDTH):
        left, product = _curve(curves, LEFT, layout, n, 0, lane), spread(real(0))
        deriv = spread(real(0))
        for c in range(channels):
            weight, amounts = upstream * gap * (2 if c else 1), spread(real(0))
            means = multiply(spread(real(weight)), _curve(curves, MEAN, layout, n, c, lane))
            for j in range(lane, len(state), period):
                carried, partner = load(adjoint, j), _partner(state, doubled, channels, c, j)
                if c == 0:
                    carried = multiply(carried, left)
                    product = multiply_add(carried, load(state, j), product)
                amounts = multiply_add(load(state, j), partner, amounts)
                store(adjoint, j, multiply_add(means, partner, carried))
            at_end = multiply_add(amounts, _curve(curves, LEFT, layout, n, c, lane), at_end)
            amounts = multiply(amounts, _curve(curves, DERIV, layout, n, c, lane))
            deriv = multiply_add(spread(real(weight * gap)), amounts, deriv)
        store(passed, lane, lanes.fold(product, -stride))
        store(derivs, lane, lanes.fold(multiply_add(spread(real(-gap)), product, deriv), -stride))
    return add_lanes(at_end)


@lean
def _fill_curves(gaps: Array, length: int, decay: Array, layout: tuple, curves: Array) -> None:
    """For each gap, channel and component."""
    stride, _, channels = _sizes(layout)
    size = stride * channels
    left, mean, deriv = curves[LEFT, size:], curves[MEAN, size:], curves[DERIV, size:]
    for n in range(length):
        rates, gap = decay[uint64(min(n, len(decay) - 1))], gaps[n + 1]
        for k in range(stride):
            left[n * size + k] = gap * rates[k] if k < len(rates) else 0.0
        for r in range(channels - 1):
            for k in range(stride):
                left[n * size + (1 + r) * stride + k] = (
                    left[n * size + k] + left[n * size + (k ^ r)]
                )
    for j in range(length * size):
        left[j], mean[j], deriv[j] = fade_means(np.float64(left[j]))


@inline
def _advance(
    before: Array,
    jump: Array,
    count: int,
    curves: Array,
    layout: tuple,
    n: int,
    after: Array,
    spare: Array,
) -> None:
    """The state after event ``n``, from that at the start of its gap. ``spare`` is for padding."""
    stride, period, _ = _sizes(layout)
    if len(jump) < len(spare):
        for d in range(len(jump) // count):
            for k in range(count):
                spare[d * stride + k] = jump[d * count + k]
        jump = spare
    for lane in range(0, period, WIDTH):
        left = _curve(curves, LEFT, layout, n, 0, lane)
        for j in range(lane, len(after), period):
            store(after, j, multiply_add(load(before, j), left, load(jump, j)))


@inline
def _unpad(source: Array, stride: int, target: Array, count: int) -> None:
    if len(target) == len(source):
        for j in range(0, len(source), WIDTH):
            store(target, j, load(source, j))
        return
    for d in range(len(target) // count):
        for k in range(count):
            target[d * count + k] = source[d * stride + k]


@inline
def _constant(rates: Array, layout: tuple, doubled: Array) -> float:
    """The part of the integrand that never fades. For λ², this also fills ``doubled``."""
    (stride, _, channels), total = _sizes(layout), spread(rates.dtype.type(0))
    whole = len(rates) & -WIDTH
    for d in range(0, whole, WIDTH):
        part = load(rates, d)
        total = lanes.add(total, part) if channels == 1 else multiply_add(part, part, total)
    constant = add_lanes(total)
    for d in range(whole, len(rates)):
        constant += rates[d] if channels == 1 else rates[d] * rates[d]
    for d in range(len(rates) * (channels > 1)):
        for k in range(stride):
            doubled[d * stride + k] = 2 * rates[d]
    return constant


@inline
def _partner(state: Array, doubled: Array, channels: int, c: int, j: int) -> Any:
    if c == 0:
        return spread(state.dtype.type(1)) if channels == 1 else load(doubled, j)
    return lanes.exchange(load(state, j ^ ((c - 1) & -WIDTH)), c - 1)


@inline
def _curve(curves: Array, which: int, layout: tuple, n: int, c: int, lane: int) -> Any:
    """A curve of gap ``n`` in channel ``c``, for the components of these lanes."""
    stride, _, channels = _sizes(layout)
    place = which * curves.shape[1] + (n * channels + c) * stride + lane
    return lanes.repeat(load(curves, place), -stride)


@inline
def _sizes(layout: tuple) -> tuple[int, int, int]:
    """The stride; the period, after which the lanes meet the same components; and the channels."""
    return len(layout[0]), max(len(layout[0]), WIDTH), len(layout[1])
