"""Starting shapes for any family, from how its parameters follow the unit of time."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from torchhawkes.core.parameters import Quantity
from torchhawkes.kernels.base import Kernel
from torchhawkes.kernels.numerics.lags import REACH, Hints

NUDGE = 1e-5
AWAY = 0.37  # steps from the default shape, which may be special: a delay of zero, say
VARIANTS = (-3.0, -2.0, -1.0, -0.5, 0.5, 1.0, 2.0, 3.0)  # steps in one parameter at a time
LONGEST = 4 * REACH  # in gaps between events: the most that a candidate's tail may reach

Like = Callable[..., Kernel]  # from a shape to a kernel with one component of that shape
Scaling = tuple[float, float]  # a power of the unit of time, and a multiple of its logarithm


def time_scalings(like: Like, parts: Sequence[Quantity], shape: Sequence[float]) -> list[Scaling]:
    """How each parameter changes when all lags are stretched by s: to ``θ s^power + shift log s``.

    Stretching changes log g(t) by ``-1 - t g'(t) / g(t)`` per unit of log s. Least squares finds
    the changes of the parameters that do the same. If there are none, all are zero.
    """
    origin = [part.moved(value, AWAY, 1.0) for part, value in zip(parts, shape, strict=True)]
    with contextlib.suppress(ValueError):
        kernel = like(*origin)
        lags = torch.cat([kernel.panels().quantiles(x) for x in np.linspace(0.05, 0.95, 19)])

        def moved(number: int, steps: float) -> torch.Tensor:
            value = parts[number].moved(origin[number], steps, 1.0)
            return like(*origin[:number], value, *origin[number + 1 :]).density(lags).log()

        stretched = [kernel.density(lags * math.exp(-x)).log() - x for x in (NUDGE, -NUDGE)]
        wanted = (stretched[0] - stretched[1]).flatten().numpy()
        derivs = torch.cat(
            [moved(n, NUDGE) - moved(n, -NUDGE) for n in range(len(parts))], 1
        ).numpy()
        paces = np.linalg.lstsq(derivs, wanted, rcond=1e-6)[0]
        if np.abs(derivs @ paces - wanted).max() < 1e-4 * np.abs(wanted).max():
            return [_scaling(*each) for each in zip(parts, origin, paces.tolist(), strict=True)]
    return [(0, 0)] * len(parts)


def _scaling(part: Quantity, value: float, pace: float) -> Scaling:
    is_multiplied = part.is_log and part.least > -math.inf
    power = pace if is_multiplied else pace / value
    if is_multiplied or abs(2 * power - round(2 * power)) < 1e-3:
        return round(power, 3) + 0.0, 0
    return 0, round(pace, 3)


def candidates(
    like: Like,
    parts: Sequence[Quantity],
    shape: Sequence[float],
    scalings: list[Scaling],
    hints: Hints,
    count: int,
) -> list[tuple[float, ...]]:
    """``shape`` at each of the hints' scales, and at each mode the variant that fits its width."""
    variants, quantiles = [], []
    moves = [(n, steps) for n, part in enumerate(parts) if not part.is_set for steps in VARIANTS]
    for number, steps in [(0, 0.0), *moves]:
        own = (
            *shape[:number],
            parts[number].moved(shape[number], steps, 1.0),
            *shape[number + 1 :],
        )
        with contextlib.suppress(ValueError):  # it is outside the family's range
            panels = like(*own).panels()
            quantiles.append([panels.quantiles(x).item() for x in (0.16, 0.5, 0.84, 0.999)])
            variants.append(own)
    is_free = [any(own) and not part.is_set for part, own in zip(parts, scalings, strict=True)]
    if not any(is_free):
        return variants
    lows, medians, highs, tails = np.transpose(quantiles)
    spreads = np.log((highs - lows) / 2 / medians)
    wanted = [(0, lag) for lag in hints.scales(count)]
    wanted += [
        (int(np.abs(spreads - math.log(std / c)).argmin()), c) for c, std in hints.modes(count)
    ]
    wanted.sort(key=lambda each: each[1] * tails[each[0]] / medians[each[0]])
    longest = LONGEST * hints.events.duration / max(1, len(hints.events))
    found: list[tuple[float, ...]] = []
    for number, lag in wanted:
        if (s := lag / medians[number]) * tails[number] < longest or len(found) <= count:
            changes = zip(variants[number], scalings, strict=True)
            found.append(
                tuple(float(x * s**power + shift * math.log(s)) for x, (power, shift) in changes)
            )
    return found
