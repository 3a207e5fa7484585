"""Functions of the lag in the two shapes that the fused ops take: closed forms and tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre, polynomial
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes import ops
from torchhawkes.core.checks import as_numpy, require_memory
from torchhawkes.ops import Formula, Terms, formula
from torchhawkes.ops.formulas import constant
from torchhawkes.ops.reference import find_panels

ORDER = 8  # Gauss nodes in a panel, and coefficients of its polynomial
NODES, NODE_WEIGHTS = legendre.leggauss(ORDER)
_FIT = np.linalg.inv(polynomial.polyvander(NODES, ORDER - 1))
# From values at the nodes to the integral from each node to the panel's end.
_REST = (1 - NODES[:, None] ** np.arange(1, ORDER + 1)) / np.arange(1, ORDER + 1) @ _FIT


class Form(NamedTuple):
    """``factor * formula(lag, low, high, parameters)``, with an entry for each of the factor's.

    A factor of None means that the formula is the whole function, which saves a step some ops.
    """

    formula: Formula
    factor: Tensor | None
    parameters: tuple[Tensor, ...]

    def stacked(self) -> Tensor:
        """The parameters of each entry, along a last dimension."""
        factor = [] if self.factor is None else [self.factor]
        spread = torch.broadcast_tensors(*self.parameters, *factor)[: len(self.parameters)]
        return spread[0][..., None] if len(spread) == 1 else torch.stack(spread, -1)

    def scaled(self, values: Tensor) -> Tensor:
        """``values`` times the factor."""
        return values if self.factor is None else values * self.factor

    def at(self, lags: Tensor, low: Any = None, high: Any = None) -> Tensor:
        """The function in plain torch, with the entries after the dimensions of ``lags``."""
        parameters = self.stacked()
        lags = lags.to(parameters.dtype).reshape(*lags.shape, *[1] * (parameters.ndim - 1))
        return self.scaled(self.formula(lags, low, high, parameters))

    def terms(self, weights: Tensor, pooled: bool = False) -> Terms:
        """The sum over components with ``weights``, ``[R, D, K]``; if ``pooled``, over rows too."""
        weights, parameters = self.scaled(weights), self.stacked()
        if parameters.shape[:2] == (1, 1):
            return Terms(self.formula, weights.sum(0, True) if pooled else weights, parameters)
        if pooled:
            weights, parameters = (
                x.transpose(0, 1).flatten(1, 2)[None] for x in (weights, parameters)
            )
        return Terms(self.formula, weights, parameters)

    def unmixed(self) -> Terms:
        """Each entry of ``[T, S, K]`` on its own, in row t and column ``s * K + k``."""
        parameters = self.stacked()
        factor = parameters.new_ones(parameters.shape[:-1]) if self.factor is None else self.factor
        return Terms(self.formula, *(x.flatten(1, 2)[:, :, None] for x in (factor, parameters)))


class Table(NamedTuple):
    """Polynomials on the panels ``(knots[b], knots[b + 1]]``, and zero beyond the last."""

    knots: Tensor  # [B + 1], float64
    coefficients: Tensor  # [B, ORDER or 1, ...], of powers of the place in the panel, -1 to 1

    @classmethod
    def through(cls, knots: Tensor, values: Tensor) -> "Table":
        """The table with ``values``, ``[B, ORDER, ...]``, at ``nodes(knots)``."""
        return cls(knots, torch.einsum("pn,bn...->bp...", values.new_tensor(_FIT), values))

    @classmethod
    def of_tail(cls, knots: Tensor, values: Tensor) -> "Table":
        """The integral from the lag on, of a function with ``values`` at ``nodes(knots)``."""
        values = torch.einsum("b,bn...->bn...", (knots.diff() / 2).to(values), values)
        masses = torch.einsum("n,bn...->b...", values.new_tensor(NODE_WEIGHTS), values)
        beyond = masses.flip(0).cumsum(0).flip(0) - masses
        within = torch.einsum("mn,bn...->bm...", values.new_tensor(_REST), values)
        return cls.through(knots, within + beyond[:, None])

    def at(self, lags: Tensor) -> Tensor:
        """The function in plain torch, ``[*lags.shape, ...]``."""
        panels, places = find_panels(self.knots, lags.double())
        size = (*lags.shape, *[1] * (self.coefficients.ndim - 2))
        places = places.to(self.coefficients.dtype).view(size)
        total = torch.zeros_like(places)
        for coefficient in reversed(self.coefficients.unbind(1)):
            total = total * places + coefficient[panels]
        return total * (lags <= self.knots[-1]).view(size)

    def terms(self, weights: Tensor, pooled: bool = False) -> Terms:
        """As `Form.terms`. The components are summed first, so their number costs nothing."""
        require_memory(
            f"A table of {len(self.knots)} lags for each pair of {weights.shape[1]} types",
            48 * weights[..., 0].numel() * self.coefficients[:, :, 0, 0, 0].numel(),
            "Use a kernel with closed forms, such as Exponential or Gaussian.",
        )
        rows = "" if pooled else "r"
        mixed = torch.einsum(f"rjk,bprjk->{rows}jbp", weights, self.coefficients)
        return table_terms(self.knots, mixed[None] if pooled else mixed)

    def unmixed(self) -> Terms:
        """As `Form.unmixed`."""
        return table_terms(self.knots, self.coefficients.flatten(3).permute(2, 3, 0, 1))

    def draw(self, rng: np.random.Generator, entries: NDArray[np.int64]) -> NDArray[np.float64]:
        """A lag from each of these flat ``entries``, by rejection from under a step per panel."""
        powers, edges = as_numpy(self.coefficients.flatten(2)), as_numpy(self.knots)
        ceilings = np.abs(powers).sum(1)
        running = np.append(0, (ceilings.T * np.diff(edges)).cumsum())
        bounds = running[:: len(ceilings)]
        lags, pending = np.empty(len(entries)), np.arange(len(entries))
        while len(pending):
            k, (points, places, heights) = entries[pending], rng.random((3, len(pending)))
            cells = np.searchsorted(running, bounds[k] + points * np.diff(bounds)[k], "right") - 1
            panels = (cells - k * len(ceilings)).clip(0, len(ceilings) - 1)
            lags[pending] = edges[panels + 1] - places * np.diff(edges)[panels]
            values = polynomial.polyval(1 - 2 * places, powers[panels, :, k].T, False)
            pending = pending[heights * ceilings[panels, k] >= values]
        return lags


def folded(build: Callable[..., Any], count: int) -> Formula:
    """The `Form` that a family's method builds, as one formula of its ``count`` parameters.

    The method must be elementwise, and must not read its kernel.
    """

    def function(lag: Any, low: Any, high: Any, p: Any) -> Any:
        form = build(None, tuple(p[:count]))
        return form.scaled(form.formula.function(lag, low, high, form.parameters))

    function.__module__, function.__qualname__ = build.__module__, build.__qualname__
    function.__name__ = build.__qualname__.replace(".", "_")
    return formula(function)


def table_terms(knots: Tensor, coefficients: Tensor) -> Terms:
    """Terms from ``[R, D, B, ORDER or 1]`` coefficients."""
    parameters = coefficients.flatten(1, 2)[:, :, None]
    chosen = constant if parameters.shape[-1] == 1 else powers
    return ops.Terms(chosen, parameters.new_ones(parameters.shape[:3]), parameters, knots)


def nodes(knots: Tensor) -> Tensor:
    """``[B, ORDER]``, the Gauss nodes of each panel."""
    return within(knots[:-1], knots[1:], NODES)


def interpolation(places: Any) -> Any:
    """``[len(places), ORDER]``, from a polynomial's values at the nodes to those at ``places``."""
    return polynomial.polyvander(places, ORDER - 1) @ _FIT


def node_weights(knots: Tensor) -> Tensor:
    """``[B, ORDER]``, those of the `nodes` in an integral."""
    return knots.diff()[:, None] / 2 * knots.new_tensor(NODE_WEIGHTS)


def within(lefts: Tensor, rights: Tensor, places: Any) -> Tensor:
    """``[B, len(places)]``, the lags at these places, from -1 to 1, in each panel."""
    return torch.lerp(lefts[:, None], rights[:, None], (lefts.new_tensor(places) + 1) / 2)


def subdivided(knots: Tensor, parts: int = 4) -> Tensor:
    """Each panel cut evenly. Interpolation needs about four times the panels of quadrature."""
    lefts = within(knots[:-1], knots[1:], np.linspace(-1, 1, parts + 1)[:-1])
    return torch.cat([lefts.flatten(), knots[-1:]]).unique()


@formula
def powers(lag: Any, low: Any, high: Any, p: Any) -> Any:
    second = lag * lag
    third = second * lag
    upper = p[4] + p[5] * lag + p[6] * second + p[7] * third
    return p[0] + p[1] * lag + p[2] * second + p[3] * third + second * second * upper
