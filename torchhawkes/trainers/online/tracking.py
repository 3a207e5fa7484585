"""The loop of online gradient descent and of dynamic mirror descent, for known exponentials."""

import math

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit

FLOOR = 1e-3  # of a baseline, as a share of its type's rate
CAUTION = 100.0  # steps begin as small as if each source had had this many events


@jit
def track(
    times: Array,
    types: Array,
    start: float,
    end: float,
    baseline: Array,
    weights: Array,
    allowed: Array,
    decay: Array,
    rates: Array,
    rule: tuple[float, float, float],
    seen: Array,
    duration: float,
    losses: Array,
    counts: Array,
) -> None:
    """Learn ``baseline`` and ``weights`` in place from one sequence.

    The intensity is ``baseline + weights @ states + offsets``. Tracking moves it towards the
    counts: it thins the states, and its other changes go to the offsets, which fade.

    Args:
        rule: The grid's step, the learning rate, and the rate of tracking.
        seen: Each type's events so far, and last the time so far.
        losses, counts: Sums for each of some equal parts of ``duration``.
    """
    (step, pace, tracking), (size, _, components) = rule, weights.shape
    states, offsets, arrivals = np.zeros((size, components)), np.zeros(size), np.zeros(size)
    n, clock, ticks = 0, start, 1
    while n < len(times) and times[n] < start:
        states[types[n]] += decay * np.exp(-decay * (start - times[n]))
        n += 1
    while clock < end or n < len(times):
        now = min(start + ticks * step, times[n] if n < len(times) else end)
        width, ticks = now - clock, ticks + (now >= start + ticks * step)
        arrivals.fill(0.0)
        while n < len(times) and times[n] == now:
            arrivals[types[n]] += 1
            n += 1
        for k in range(components):
            fade = math.exp(-decay[k] * width)
            for j in range(size):
                states[j, k] *= fade if states[j, k] > 1e-100 else 0.0
        part = min(int(seen[-1] / duration * len(losses)), len(losses) - 1)
        kept, fade = math.exp(-tracking * width), math.exp(-decay.min() * width)
        for i in range(size):
            offsets[i] *= fade
            intensity = baseline[i] + offsets[i]
            for j in range(size):
                for k in range(components):
                    intensity += weights[i, j, k] * states[j, k]
            intensity = max(intensity, FLOOR * rates[i])
            losses[part] += intensity * width - (arrivals[i] and arrivals[i] * math.log(intensity))
            counts[part] += arrivals[i]
            upstream = pace * (min(arrivals[i] * rates[i] / intensity, 20.0) - rates[i] * width)
            offsets[i] = kept * (offsets[i] + baseline[i]) - baseline[i] + tracking * arrivals[i]
            moved = baseline[i] + upstream / (seen[-1] + CAUTION / rates[i])
            baseline[i] = max(moved, FLOOR * rates[i])
            for j in range(size):
                for k in range(components):
                    curvature = (seen[j] + CAUTION) * (decay[k] / 2 + rates[j])
                    moved = weights[i, j, k] + upstream * states[j, k] / curvature
                    weights[i, j, k] = max(moved, 0.0) * allowed[i, j, k]
        for j in range(size):
            seen[j] += arrivals[j]
            for k in range(components):
                states[j, k] = kept * states[j, k] + arrivals[j] * decay[k]
        seen[-1], clock = seen[-1] + width, now
