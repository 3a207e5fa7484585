"""Kernels that are given by their values: a user's own module, or a table of it."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.core.checks import (
    OutOfRange,
    finite_array,
    positive_number,
    require,
    whole_number,
)
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels import forms
from torchhawkes.kernels.base import Indices, Kernel, flat
from torchhawkes.kernels.forms import NODE_WEIGHTS, ORDER, Table

MAX_PANELS = 512
FIRST_PANEL_HALVINGS = 4


class Tabulated(Kernel):
    """A fixed kernel that is a polynomial of degree seven on each of some panels.

    A model file holds no code, so a saved `Custom` kernel loads as this class, with the same
    density.

    Args:
        edges: ``[B + 1]``, the panels' edges, rising from zero.
        values: ``[B, 8, K]``, at each panel's Gauss nodes, up to a factor for each component.

    Example:
        >>> flat = th.kernels.Tabulated([0.0, 4.0], torch.ones(1, 8, 1))
        >>> round(flat.cdf([1.0]).item(), 9)
        0.25
    """

    family = "tabulated"
    lag_tolerance = 1e-5
    edges: Tensor
    stored: Tensor

    def __init__(self, edges: ArrayLike, values: ArrayLike | None = None) -> None:
        super().__init__()
        edges = finite_array("edges", edges).reshape(-1)
        if not 1 <= len(edges) - 1 <= MAX_PANELS:
            raise ValueError(f"edges must make 1 to {MAX_PANELS} panels, not {len(edges) - 1}.")
        rising = np.append(edges[0] == 0, np.diff(edges) > 0)
        require("edges", edges, rising, "They must rise from zero.")
        self.register_buffer("edges", torch.from_numpy(edges))
        if not self.offers("heights"):
            self.register_buffer("stored", torch.from_numpy(finite_array("values", values)))
            if self.stored.ndim != 3 or self.stored.shape[:2] != (len(edges) - 1, ORDER):
                raise ValueError(f"values must be [{len(edges) - 1}, {ORDER}, K].")
            self._components = self.values().shape[-1]

    @property
    def components(self) -> int:
        return self._components

    def heights(self) -> Tensor:
        """``[B, 8, K]``, the values before they are scaled to unit mass."""
        return self.stored

    def values(self) -> Tensor:
        """``[B, 8, K]``, the densities at the panels' nodes."""
        heights = self.heights()
        masses = torch.einsum(
            "b,n,bnk->k", self.edges.diff() / 2, heights.new_tensor(NODE_WEIGHTS), heights
        )
        if not (heights.min() >= 0 and masses.min() > 0 and masses.max() < torch.inf):
            raise OutOfRange(
                f"The kernel's values range from {heights.min():.3g} to {heights.max():.3g}. They "
                "must be finite, not negative, and not all zero: end the module with Softplus."
            )
        return heights / masses

    def state(self) -> dict[str, Any]:
        return {**super().state(), "values": self.values()}

    def densities(self) -> Table:
        return Table.through(flat(self.edges), self.values()[:, :, None, None])

    def survivals(self) -> Table:
        knots = forms.subdivided(flat(self.edges))
        return Table.of_tail(knots, self.densities().at(forms.nodes(knots)))

    def window(self) -> Tensor:
        return self.edges[-1]

    def inner_knots(self, end: float) -> Tensor:
        return flat(self.edges)

    def kinks(self) -> Tensor:
        return flat(self.edges[-1])

    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        return self.densities().draw(rng, components)

    def extra_repr(self) -> str:
        return f"components={self.components}, window={self.edges[-1]:g}"


class Custom(Tabulated):
    """Any torch module as a kernel, a neural network included.

    The module is read at 8 nodes in each panel, joined by polynomials, and scaled to unit mass on
    ``(0, window]``. So it runs on a few hundred lags in a step, however many events there are.

    Args:
        module: From lags ``[n, 1]`` to values ``[n, K]`` or ``[n]`` that are never negative. It is
            converted to float64, and its parameters are fitted in place.
        window: The lag at which the kernel ends.
        panels: How many even panels cover it. The first is halved four more times towards zero.
        edges: Your own panels instead, to put an edge at a jump or more of them at a narrow peak.

    Example:
        >>> th.kernels.Custom(torch.nn.ReLU(), window=2.0).cdf([1.0]).round(decimals=3).item()
        0.25
    """

    family = "custom"
    variable = ("edges",)

    def __init__(
        self,
        module: nn.Module,
        window: float | None = None,
        panels: int = 32,
        edges: ArrayLike | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise ValueError(f"module is a {type(module).__name__}. Pass a torch.nn.Module.")
        if (window is None) == (edges is None):
            raise ValueError("Give either window, the lag at which the kernel ends, or edges.")
        if edges is None:
            if (count := whole_number("panels", panels)) > MAX_PANELS - FIRST_PANEL_HALVINGS:
                raise ValueError(f"panels={panels} is too many. Give at most 500.")
            even = np.linspace(0, positive_number("window", window), count + 1)
            edges = np.union1d(even, even[1] * 0.5 ** np.arange(1, FIRST_PANEL_HALVINGS + 1))
        super().__init__(edges)
        self.module = module.double()
        with torch.no_grad():
            self._components = self.values().shape[-1]

    def arguments(self) -> dict[str, Any]:
        """With its `values`, from which it loads as a `Tabulated` if no module is given."""
        if not self.is_built_in:
            return super().arguments()
        return {"module": self.module, "edges": self.edges, "values": self.values()}

    def state(self) -> dict[str, Any]:
        return {**super().state(), "window": self.edges[-1].item(), "panels": 32, "edges": None}

    @classmethod
    def rebuild(cls, arguments: dict[str, Any]) -> Any:
        if not cls.is_built_in:
            return cls(**arguments)
        module, edges = arguments.get("module"), arguments["edges"]
        return Tabulated(edges, arguments["values"]) if module is None else cls(module, edges=edges)

    def heights(self) -> Tensor:
        lags = forms.nodes(self.edges)
        values = self.module(lags.view(-1, 1))
        if not torch.is_tensor(values) or values.ndim not in (1, 2) or len(values) != lags.numel():
            raise ValueError(
                f"The module turns lags [n, 1] into {getattr(values, 'shape', type(values))}, with "
                f"n = {lags.numel()}. It must return [n] or [n, K]."
            )
        return values.to(lags.dtype).reshape(*lags.shape, -1)
