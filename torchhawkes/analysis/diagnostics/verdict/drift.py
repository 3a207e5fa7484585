"""Signs of a background that changes: a filter that follows it, and the period of a cycle."""

import functools
import math

import numpy as np

from torchhawkes.optim import Vector

EVENTS_PER_STEP = 5  # so that a jump is caught soon. The `WAYS` keep the changes much rarer.
FACTORS = np.exp(np.linspace(-3.5, 3.5, 141))
# Ways for the log rate to drift in a step: its spread, the chance of a jump to anywhere, and the
# share by which it returns to its mean.
WANDERING = ((0.016, 4e-4, 0), (0.022, 4e-4, 0), (0.04, 2e-3, 0), (0.09, 2e-3, 0), (0.22, 0.01, 0))
JUMPING = ((0.016, 0.01, 0), (0.016, 0.04, 0))
RETURNING = ((0.05, 4e-4, 0.01), (0.1, 4e-4, 0.03), (0.2, 4e-4, 0.06))
WAYS = WANDERING + JUMPING + RETURNING
LEAST_CYCLES, EVENTS_PER_CYCLE, PADDING, NEIGHBOURS = 4, 4, 4, 129
FALSE_ALARM = 0.01


def gain_from_drift(shares: Vector, exposures: Vector) -> float:
    """The nats that a background gains when a hidden, drifting factor multiplies it.

    A forward filter predicts each step from the earlier ones alone, so nothing is fitted, and the
    freedom to drift is paid for. The result is the mean over the `WAYS`.

    Args:
        shares: The background's share of λ at each event, in the order of time.
        exposures: Its integral over each step. A step ends at every fifth event, and at the end.
    """
    from scipy.special import logsumexp

    padded = np.pad(shares, (0, len(exposures) * EVENTS_PER_STEP - len(shares)))
    logs = np.log1p(padded[:, None] * (FACTORS - 1)).reshape(len(exposures), EVENTS_PER_STEP, -1)
    logs = logs.sum(1) - exposures[:, None] * (FACTORS - 1)
    peaks, (anywhere, moves) = logs.max(1), _transitions()
    beliefs, totals = np.tile(anywhere, (len(WAYS), 1)), np.zeros(len(WAYS))
    for likelihoods in np.exp(logs - peaks[:, None]):
        beliefs = beliefs * likelihoods
        totals += np.log(evidence := beliefs.sum(1))
        beliefs = np.vecmat(beliefs / evidence[:, None], moves)
    return float(logsumexp(totals) - math.log(len(WAYS)) + peaks.sum())


@functools.cache
def _transitions() -> tuple[Vector, Vector]:
    logs, (spreads, jumps, gradients) = np.log(FACTORS), np.transpose(WAYS)[..., None, None]
    anywhere = np.exp(-(logs**2) / 2)
    near = np.exp(-((((1 - gradients) * logs[:, None] - logs) / spreads) ** 2) / 2)
    anywhere /= anywhere.sum()
    return anywhere, (1 - jumps) * near / near.sum(2, keepdims=True) + jumps * anywhere


def strongest_period(times: Vector, start: float, end: float) -> float | None:
    """That of the peak which stands out most from its part of the spectrum, if any does.

    It has as few digits as the events allow, so a daily cycle comes out as exactly one day.
    """
    from scipy import fft, ndimage

    size, most = fft.next_fast_len(2 * len(times)), len(times) // EVENTS_PER_CYCLE
    if most <= 2 * LEAST_CYCLES:
        return None
    counts = np.histogram(times, size, (start, end))[0]
    power = np.abs(fft.rfft(counts - counts.mean(), PADDING * size)[: PADDING * most]) ** 2
    noise = ndimage.median_filter(power[::PADDING], NEIGHBOURS, mode="mirror") / math.log(2)
    # Clusters only add to a Poisson process's power, which is the number of events.
    heights = power / np.repeat(noise, PADDING).clip(min=len(times))
    heights[: PADDING * LEAST_CYCLES] = 0
    if not (is_peak := heights > math.log(PADDING * most / FALSE_ALARM)).any():
        return None
    cycles = (np.argmax(power * is_peak) + np.linspace(-1, 1, 21)) / PADDING
    phases = 2j * np.pi * (times - start) / (end - start)
    count = cycles[np.abs(np.exp(cycles[:, None] * phases).sum(1)).argmax()]
    rounded = (float(f"{(end - start) / count:.{digits}g}") for digits in range(1, 17))
    return next(period for period in rounded if abs((end - start) / period - count) < 0.05)
