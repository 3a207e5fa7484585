"""Checks that a user's own kernel agrees with itself, made when it joins a model."""

import torch

from torchhawkes.kernels import forms
from torchhawkes.kernels.base import Kernel

TOLERANCE = 1e-4


@torch.no_grad()
def verify(kernel: Kernel) -> None:
    """Raise if the fused ops would sum another function than the kernel's own methods give."""
    if kernel.is_built_in and kernel.offers("densities"):
        return
    name, is_closed = type(kernel).__name__, kernel.offers("densities")
    if is_closed and not any(map(kernel.offers, ("density", "cdf"))):
        return
    knots = forms.subdivided(kernel.knots(torch.inf))
    lags, weights = forms.nodes(knots), forms.node_weights(knots)

    def running(values: torch.Tensor) -> torch.Tensor:
        return torch.einsum("bn,bnk->bk", weights, values.flatten(2).double().nan_to_num()).cumsum(
            0
        )

    masses = running(kernel.density(lags))
    if not (masses[-1] - 1).abs().max() < TOLERANCE:
        raise ValueError(
            f"{name}'s density has the mass {masses[-1].min():.7g} within its window. It must be 1."
        )
    others = {
        "cdf": kernel.cdf(knots[1:]).flatten(1),
        "closed form": running(kernel.densities().at(lags)),
    }
    for what, found in others.items():
        if not (error := (found - masses).abs().max()) < TOLERANCE:
            raise ValueError(
                f"{name}'s {what} differs from its density, by {error:.2g} in mass. Correct it, or "
                "leave it out: the density is enough."
            )
    # Where a parameter moves a jump, its gradient misses the mass that crosses the jump.
    for key, raw in () if is_closed else kernel.named_parameters():
        if raw.requires_grad:
            with torch.enable_grad():
                total = running(kernel.density(lags))[-1].sum()
                derivs = (
                    torch.autograd.grad(total, raw, allow_unused=True)[0]
                    if total.requires_grad
                    else None
                )
            if derivs is not None and not derivs.abs().max() < 10 * TOLERANCE:
                raise ValueError(
                    f"The gradient of {name}'s mass in {key} is {derivs.abs().max():.2g}, and must "
                    "be zero. If that parameter moves a jump, declare it as Parameter(kind=Onset), "
                    "or hold it with learn."
                )
