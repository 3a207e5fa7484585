"""The Wiener–Hopf estimator of Bacry and Muzy, from the events' second-order statistics."""

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.kernels import forms
from torchhawkes.losses.lag_statistics import LagStatistics
from torchhawkes.models import Hawkes
from torchhawkes.models.baselines import FLOOR
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.running import Run, Stop

TICKS_IN_A_BIN, MOST_TIED = 5, 0.05


class WienerHopf(Trainer):
    """Estimate the kernel's shape from the events' covariance, by the Wiener-Hopf equation.

    It solves ``g = φ + φ * g`` on a `Histogram`'s bins, where g is the excess rate after an event
    and φ is the response.

    It minimises no loss and assumes a stationary process, so it is mainly for comparison. The
    solution has both signs. A model with ``link="relu"`` keeps it; any other cuts it off at zero.

    References:
        Bacry and Muzy (2016), *First- and second-order statistics characterization of Hawkes
        processes and non-parametric estimation*.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(20_000)
        >>> model = th.Hawkes(1, th.kernels.Histogram(window=5.0, bins=10))
        >>> round(th.fit(model, events, th.trainers.WienerHopf()).model.spectral_radius(), 1)
        0.5
    """

    gains_from_gpu = True
    serves, needs, losses = Feature.LINK, Feature.BINS, ()

    def check(self, model: Hawkes) -> None:
        super().check(model)
        unknowns = model.num_types * model.kernel.components
        require_memory(
            f"WienerHopf with {unknowns} unknowns for a type", 100 * unknowns**2, "Use LBFGS."
        )

    @torch.no_grad()
    def iterate(self, model: Hawkes, events: Events, run: Run) -> Stop:
        model.initialize(events)
        _require_fine_times(events, model.kernel.kinks().diff().min().item())
        run.resume()
        rates, mask = events.counts.double().cpu() / events.duration, model.adjacency.mask
        matrix, excess = _equations(events, model.kernel.kinks(), rates)
        if mask is None:
            solution = np.linalg.lstsq(matrix.numpy(), excess.numpy().T)[0].T
        else:
            solution = np.zeros(excess.shape)
            for target, free in enumerate(mask.flatten(1).cpu()):
                solution[target, free] = np.linalg.lstsq(
                    matrix[free][:, free], excess[target, free]
                )[0]
        weights, rate = model.adjacency.quantity, model.baseline.quantity
        found = torch.from_numpy(solution).view(weights.scale.shape)
        message = "Solved the Wiener–Hopf equations."  # noqa: RUF001
        if model.link is None and (found < 0).any():
            message += f" {int((found < 0).sum())} negative weights were set to zero."
            found = found.clamp(min=0)
        weights.assign(found, weights.scale)
        rate.assign(
            (rates - found.sum(-1) @ rates).to(rate.scale).maximum(FLOOR * rate.scale), rate.scale
        )
        run.passes = 1
        return Stop(True, message)


def _require_fine_times(events: Events, width: float) -> None:
    """Rounding empties the shortest lags and bunches the others, which would pass for a signal."""
    if (tick := events.resolution) is None:
        return
    if TICKS_IN_A_BIN * tick > width * (1 + 1e-6) or events.tied_share > MOST_TIED:
        raise ValueError(
            f"The times are rounded to {tick:.6g}, with {events.tied_share:.0%} of them tied, "
            f"which is too coarse for WienerHopf on bins of {width:.6g}. Fit "
            f"th.Counts.from_rounded(events, {tick:.6g}) instead, or pass "
            f"data.resolution={tick:.12g} trainer=mcem."
        )


def _equations(events: Events, edges: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """The equations at the bins' middles, by ``(source, bin)``: one matrix, and each target's g."""
    knots = forms.subdivided(torch.cat([0 * edges[:1], edges]).unique(), 2)
    pairs = LagStatistics(events, knots).weighted(events.scored.double(), order=1)[..., 0].cpu()
    seen, knots, edges = _sources_in_view(events, knots).cpu(), knots.cpu(), edges.cpu()
    masses = torch.where(seen > 0, pairs / seen - rates[:, None, None] * knots.diff(), 0.0)
    running = torch.nn.functional.pad(masses.cumsum(-1), (1, 0))

    def up_to(lags: Tensor) -> Tensor:
        """``[D, D, *lags.shape]``, ∫ g from zero. Backwards in time, the two types swap roles."""
        panels = (torch.searchsorted(knots, lags.abs()) - 1).clamp(0, len(knots) - 2)
        shares = (lags.abs() - knots[panels]) / knots.diff()[panels]
        forward = running[..., panels] + masses[..., panels] * shares
        ratios = (rates[:, None] / rates).nan_to_num(0, 0).view(len(rates), -1, *[1] * lags.ndim)
        return forward.where(lags >= 0, -ratios * forward.transpose(0, 1))

    widths = edges.diff()
    spread = -up_to((edges[:-1] + widths / 2)[:, None] - edges).diff() * widths[:, None] / widths
    size = len(rates) * len(widths)
    matrix = torch.eye(size, dtype=spread.dtype) + spread.permute(1, 2, 0, 3).reshape(size, size)
    return matrix, up_to(edges).diff().flatten(1)


def _sources_in_view(events: Events, knots: Tensor) -> Tensor:
    """``[D, B]``, how many events of each type have the middle of each panel in their window."""
    middles, changes = knots[:-1] + knots.diff() / 2, knots.new_zeros(events.num_types, len(knots))
    for edge, sign in ((events.starts, 1.0), (events.ends, -1.0)):
        panels = torch.searchsorted(middles, events.per_event(edge) - events.times)
        changes.index_put_((events.types, panels), changes.new_tensor(sign), accumulate=True)
    return changes.cumsum(1)[:, :-1]
