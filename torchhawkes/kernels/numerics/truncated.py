"""A kernel that has almost none of its mass within the record, in a form that rounding spares.

A compensator is each event's weight, less the children that are still to come. If a huge weight
meets a tiny mass, those two cancel, and only their rounding is left. The same response is also a
modest weight on the density that is cut at the longest lag and renormalised.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchhawkes.core.caching import is_transformed
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels import forms
from torchhawkes.kernels.base import Kernel, flat
from torchhawkes.kernels.tabulation import Panels, panels_up_to

HUGE = {torch.float64: 1e4, torch.float32: 1e2}  # weights
LITTLE = 1e-3  # mass


def conditioned(
    kernel: Kernel, weights: Tensor, span: Callable[[], float]
) -> tuple[Kernel, Tensor]:
    """A kernel and weights with the same response up to the lag ``span()``, and no cancellation.

    That needs the weights' values, so traced code goes without. So do closed forms on a GPU, whose
    passes read nothing. A fit's bounds keep those from such shapes.
    """
    is_traced = torch.compiler.is_compiling() or is_transformed()
    is_away = weights.device.type != "cpu" and all(own._is_closed for own, _ in kernel.runs())
    if is_traced or is_away or kernel.basis:
        return kernel, weights
    huge = HUGE.get(weights.dtype, 1.0)
    with torch.no_grad():
        if not (torch.linalg.vector_norm(weights, torch.inf).item() > huge and (longest := span())):
            return kernel, weights
        if not ((weights.abs() > huge) & (kernel.cdf([longest])[0] < LITTLE)).any():
            return kernel, weights
    cut = Truncated(kernel, longest)
    return cut, weights * cut.masses.to(weights)


class Truncated(Kernel):
    """Another kernel's densities up to ``span``, renormalised. It lasts for one pass.

    Attributes:
        masses: ``[T, S, K]``, those of the other's densities up to ``span``.
    """

    family = "truncated"

    def __init__(self, whole: Kernel, span: float) -> None:
        super().__init__()
        self.whole, self.per_pair = whole, whole.per_pair
        known = flat(whole.knots(span), whole._like().new_tensor([span], dtype=torch.float64))
        self._panels = panels_up_to(whole._exact, known.unique())
        knots = forms.subdivided(self._panels.knots)
        values = whole._exact(forms.nodes(knots)).nan_to_num(0, 0, 0)
        self.masses = (values * forms.node_weights(knots)[..., None, None, None]).sum((0, 1))

    def panels(self) -> Panels:
        return self._panels

    def density(self, lags: ArrayLike) -> Tensor:
        lags = torch.as_tensor(lags, dtype=torch.float64, device=self.masses.device)
        is_in = (lags > 0) & (lags <= self._panels.knots[-1])
        values = self.whole._exact(lags.where(is_in, self._panels.knots[-1]))
        values = (
            values * is_in[..., None, None, None] / self.masses.where(self.masses > 1e-150, 1.0)
        )
        return values if self.per_pair else values[..., 0, 0, :]
