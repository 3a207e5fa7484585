"""NPOLE's functional gradient steps."""

import math
from typing import Any, cast

import numpy as np

from torchhawkes.core.checks import as_numpy, require_memory
from torchhawkes.kernels import RKHS
from torchhawkes.models import Hawkes
from torchhawkes.optim import reproducing
from torchhawkes.optim.reproducing import Array
from torchhawkes.trainers.online import compiled as loops
from torchhawkes.trainers.online.settings import Settings

FLOOR, SIGNED_FLOOR = 1e-3, 0.05  # of an intensity, as a share of its type's rate
PROJECTION_TOLERANCE = 1e-2
LAYER_BANDWIDTH = 0.15
WAITING, REMEMBERED, SEEN, DISTINCT, DURATION, CROWD, LOSS, TICKS = range(8)  # the tallies


class Steps:
    """How the sums that a `Learner` has gathered in ``state`` move its functions.

    The functions are ``shapes * factors``, ``[D, D, M, B]``. The factors are one unless the surface
    is separable, in which case they alone vary by layer.
    """

    def __init__(self, model: Hawkes, settings: Settings) -> None:
        kernel = cast(RKHS, model.kernel)
        surface: Any = model.surface  # the impact or the space, if the model has one
        self.model, self.kernel, self.settings, self.surface = model, kernel, settings, surface
        count = model.num_types
        self.lags = as_numpy(kernel.edges)
        layers = getattr(surface, "points", 1)
        what = f"The functions of {count} types"
        require_memory(what, 200 * count**2 * len(self.lags) * layers, "Use fewer points, or MM.")
        self.is_separable = surface is not None and surface.separable
        self.areas, self.rings, self.region = np.ones(layers), np.empty(0), 1.0
        if model.space is not None:
            self.areas, self.rings = surface.areas().numpy(), surface.nodes().numpy()
            self.region = surface.area()
        self.masses = as_numpy(kernel.masses())[:, None] * self.areas  # [M, B], of each hat
        step = settings.step or (self.lags[-1] / (len(self.lags) - 1) if model.link else 0.0)
        self.rule = (float(step), 0.5 if settings.midpoint else 1.0, model.link is not None)
        mask = model.adjacency.mask
        self.allowed = 1.0 if mask is None else as_numpy(mask)[..., None].astype(float)
        self.state: dict[str, Array] = {}

    def _rates(self) -> Array:
        """Each type's rate so far, with half an event and a little time for a start."""
        return (self.state["counts"] + 0.5) / (self.state["tallies"][DURATION] or self.lags[-1])

    def _step(self, exposures: Array, elapsed: float, count: float) -> None:
        """Each step is the gradient over a guess at the curvature, (f + λ) / exposure so far.

        The λ in that is the type's rate, lowered while a batch is large enough to overshoot.
        """
        state = self.state
        tallies = self.state["tallies"]
        settings = self.settings
        rates = self._rates()
        pace, remembered = settings.learning_rate, max(tallies[REMEMBERED], 1)
        gradient, past = state["for_table"] - exposures, state["past_exposures"]
        recent = pace * np.maximum(exposures, self.masses)
        crowds = tallies[CROWD] / remembered * self.masses / self.lags[-1] * len(self.lags)
        if len(self.rings):
            crowds = crowds * len(self.areas) / self.areas.sum()
        rest = (
            rates[:, None, None, None]
            / self.region
            / (1 + pace * (1 + crowds) * count / remembered)
        )

        rate, slope = state["baseline"], state["for_baseline"] - elapsed
        if settings.schedule:
            moved = rate + self._scheduled() * (slope - self._ridge(count, elapsed) * rate)
        else:
            moved = rate + pace * (rate + 0.1 * rates) * slope / (
                (tallies[DURATION] + pace * elapsed) or math.inf
            )
            moved = moved.clip(rate / 2, 2 * rate + 0.1 * rates)
        state["baseline"] = moved.clip(FLOOR * rates)

        shapes, factors, ridge = state["shapes"], state["factors"], self._ridge(count, elapsed)
        if not self.is_separable:
            state["shapes"] = (
                self._move(shapes, gradient, past + recent, rest, ridge) * self.allowed
            )
            return

        def summed(values: Array, axis: int) -> Array:
            return values.sum(axis, keepdims=True)

        slope, past_by_lag = (summed(x * factors, 3) for x in (gradient, past + recent))
        rest = summed(rest * (past + recent), 3) / summed(
            (past + recent) * factors.clip(min=0.1), 3
        )
        state["shapes"] = self._move(shapes, slope, past_by_lag, rest, ridge) * self.allowed
        children = summed(shapes * (past + recent), 2) + pace / factors.clip(min=1e-3)
        factors = self._move(factors, summed(gradient * shapes, 2), children, np.array(1e-3), 0.0)
        # Only the product matters, so the two would drift apart. The usual event's factor is one.
        seen = summed(past, 1).swapaxes(0, 1)[:, :, None] + 1e-300
        usual = (summed(factors * seen, 3) / summed(seen, 3)).clip(min=1e-3)
        state["shapes"], state["factors"] = state["shapes"] * usual, factors / usual

    def _ridge(self, count: float, elapsed: float) -> float:
        """The batch's share of the penalty on the squared norm."""
        if self.settings.regularization is not None:
            return self.settings.regularization * (count + elapsed / (self.rule[0] or math.inf))
        if self.settings.schedule:
            return 0.0
        # As a prior: a response with the mass of ten children is unlikely.
        return 0.01 * self.masses.mean() ** 2 * count / max(self.state["tallies"][REMEMBERED], 1)

    def _scheduled(self) -> float:
        assert self.settings.schedule is not None
        slope, start = self.settings.schedule
        return 1 / (slope * self.state["tallies"][TICKS] + start)

    def _move(
        self, values: Array, gradient: Array, exposures: Array, rest: Array, ridge: float
    ) -> Array:
        """One step of the functions ``values``, ``[D, D, M or 1, B or 1]``, kept positive."""
        way, sizes = self.settings.positivity, np.abs(values)
        by_lag, by_layer = self._smoothers(*values.shape[2:])
        steps = self.settings.learning_rate * (sizes + rest) / exposures
        least, limits, derivs = 1e-4 * rest, (sizes + rest) / 2, np.ones(1)
        if way == "square":
            values, limits = np.sqrt(np.maximum(values, least)), np.sqrt(sizes + rest) / 4
            derivs, steps = 2 * values, steps / (4 * sizes + 0.4 * rest)
        if way == "exp":
            derivs, limits = np.maximum(values, least), np.full(1, 0.5)
            values, steps = np.log(derivs), steps / (sizes + 0.1 * rest) ** 2
        if self.kernel.reproducing == "polynomial":  # one size for all lags keeps it a polynomial
            steps = steps.mean(2, keepdims=True)
        if self.settings.schedule:
            steps, limits = np.full(1, self._scheduled()), np.full(1, np.inf)
        scales = np.broadcast_to(np.sqrt(steps), values.shape)
        change = scales * _smoothed(scales * derivs * gradient, by_lag, by_layer)
        change /= np.maximum(1, (np.abs(change) / limits).max((2, 3), keepdims=True))
        shrinkage = ridge * steps.min(2, keepdims=True) if steps.ndim > 1 else ridge * steps
        moved = values * (1 - shrinkage.clip(max=0.5) * (way != "exp")) + change
        if way in ("square", "exp"):
            return np.square(moved) if way == "square" else np.exp(moved)
        if self.model.link:
            return moved
        flat = (moved / scales).reshape(-1, *values.shape[2:])
        if way == "sdp":
            for own in flat[..., 0]:
                own[:] = reproducing.nearest_positive_polynomial(own, self.kernel.degree)
        else:
            loops.project(flat, by_lag, by_layer, PROJECTION_TOLERANCE)
        return flat.reshape(values.shape) * scales

    def _smoothers(self, size: int, layers: int) -> tuple[Array, Array]:
        kernel, tallies = self.kernel, self.state["tallies"]
        events = min(tallies[REMEMBERED], tallies[DISTINCT] or math.inf) / self.model.num_types
        bandwidth = (
            0.25 * (events + 10) ** -0.2
            if kernel.bandwidth is None
            else kernel.bandwidth / self.lags[-1]
        )
        family = kernel.reproducing if size > 1 else "gaussian"
        by_lag = reproducing.gram(family, size, bandwidth, kernel.degree)
        by_layer = reproducing.gram("laplacian", layers, LAYER_BANDWIDTH)
        if self.settings.schedule:
            return by_lag, by_layer
        return reproducing.smoother(family, by_lag), reproducing.smoother("laplacian", by_layer)


def _smoothed(values: Array, by_lag: Array, by_layer: Array) -> Array:
    """The reproducing kernel applied to spikes. Small products keep BLAS on one thread."""
    return (by_lag @ values) * by_layer if len(by_layer) == 1 else by_lag @ values @ by_layer
