"""The long-run rates of a stable process."""

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.models.hawkes import require_hawkes


def stationary_rates(model: Hawkes, events: Events | None = None) -> Tensor:
    r"""Compute the long-run rate of each type, with all the triggered events included.

    It is :math:`(I - B)^{-1} \mu`, for the branching matrix B. With `space`, the children that fall
    outside the region count too.

    Args:
        model: A model whose branching ratio is below one.
        events: Needed only for a baseline that changes without a period. Its mean over their
            windows is then taken as μ.

    Returns:
        ``[D]``, in events per unit of time.

    Example:
        >>> round(th.stationary_rates(th.Hawkes(1, baseline=1.0, adjacency=0.75)).item(), 9)
        4.0
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    require_hawkes(model, "stationary_rates")
    if model.link or model.gains():
        part = "a link" if model.link else model.nonlinear_parts()[-1]
        raise ValueError(f"With {part} the rates have no closed form. Count a long simulation.")
    if model.adjacency.varies_by:
        raise ValueError("Weights that vary give no closed form. Count a long simulation.")
    if (radius := model.spectral_radius(whole=True)) >= 1:
        raise ValueError(f"The spectral radius is {radius:.4g}, so the rates grow without end.")
    typical = model.baseline.typical().detach()
    changing = [own for own in model.baseline.members() if own.num_levels > 1]
    if not changing or (len(changing) == 1 and changing[0].is_cyclic):
        background = typical.double()
    elif events is None:
        raise ValueError("This baseline changes. Pass events, over whose windows to average it.")
    else:
        model.check(events)
        background = model.baseline.on(events).mean().detach()
    with torch.enable_grad():  # B r is the gradient of r · (Bᵀ t) in t, which needs no D × D array
        targets = torch.zeros_like(typical).requires_grad_()
        outgoing = model.adjacency.outgoing(targets).sum(1)
    strength = model.mean_impact().item()

    def less_children(rates: np.ndarray) -> np.ndarray:
        given = torch.tensor(rates).to(outgoing)
        return rates - strength * as_numpy(
            torch.autograd.grad(outgoing, targets, given, retain_graph=True)[0]
        )

    operator = LinearOperator((model.num_types,) * 2, less_children, dtype=np.float64)
    precision = 1e3 * torch.finfo(outgoing.dtype).eps
    rates, failed = gmres(operator, as_numpy(background), rtol=precision, restart=100, maxiter=100)
    if (
        failed
        and np.abs(less_children(rates) - as_numpy(background)).max() > precision * rates.max()
    ):
        raise ValueError(f"The spectral radius, {radius:.9g}, is too near one for reliable rates.")
    return torch.from_numpy(rates.clip(min=0)).to(typical.device)
