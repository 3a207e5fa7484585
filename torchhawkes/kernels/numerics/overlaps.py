"""Overlaps of two responses, ∫ g(u) g(u + lag) du, for kernels with or without a closed form."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchhawkes.kernels import forms
from torchhawkes.kernels.base import Kernel
from torchhawkes.ops import Pairs

VALUES_AT_ONCE = 1_000_000


class Rule(NamedTuple):
    """Points u and their weights, ``[n, J]``. Row n belongs to the pair ``owners[n]``."""

    owners: Tensor
    points: Tensor
    weights: Tensor

    @classmethod
    def gauss(cls, pairs: Pairs, knots: Tensor) -> "Rule":
        """Gauss quadrature on panels that suit both responses."""
        lags = pairs.lags[:, None]
        cuts = torch.cat([knots.expand(len(lags), -1), knots - lags], 1).sort(1).values
        lasts = pairs.highs[:, None].minimum(knots[-1] - lags)
        cuts = cuts.maximum(pairs.lows[:, None]).minimum(lasts)
        owners, panels = (cuts.diff() > 0).nonzero(as_tuple=True)
        lefts, rights = cuts[owners, panels], cuts[owners, panels + 1]
        weights = (rights - lefts)[:, None] / 2 * knots.new_tensor(forms.NODE_WEIGHTS)
        return cls(owners, forms.within(lefts, rights, forms.NODES), weights)

    @classmethod
    @torch.no_grad()
    def random(cls, pairs: Pairs, knots: Tensor, kernel: Kernel, noise: Tensor) -> "Rule":
        """An unbiased rule from ``noise``, ``[Q, J]``, uniform on [0, 1).

        Most points fall where the kernel has its mass, and a few evenly over its panels.
        """
        masses = kernel.cdf(knots).diff(dim=0).flatten(1).mean(1).double().clamp(min=0)
        masses = masses / masses.sum().clamp(min=1e-300) + 0.05 / len(masses)
        bounds = torch.nn.functional.pad(masses.cumsum(0), (1, 0))
        spots = noise * bounds[-1]
        panels = (torch.searchsorted(bounds, spots, right=True) - 1).clamp(max=len(masses) - 1)
        stretch = (knots.diff() / masses)[panels]
        points = knots[panels] + (spots - bounds[panels]) * stretch
        inside = (points >= pairs.lows[:, None]) & (points <= pairs.highs[:, None])
        owners = torch.arange(len(noise), device=noise.device)
        return cls(owners, points, inside * stretch * bounds[-1] / noise.shape[1])

    def by_component(self, kernel: Kernel, pairs: Pairs) -> Tensor:
        """``[Q, T, K, K]``, each pair's overlaps."""
        lags, rows, sources = (x[self.owners] for x in (pairs.lags, pairs.rows, pairs.sources))
        earlier = kernel.emitted(self.points + lags[:, None], sources)
        later = kernel.emitted(self.points, rows) * self.weights.to(earlier)[..., None, None]
        if later.shape[-1] == 1:  # matrices of one entry are slow to multiply
            parts = (later * earlier).sum(1)[..., None]
        else:
            parts = torch.einsum("qjtk,qjtl->qtkl", later, earlier)
        return parts.new_zeros(len(pairs.lags), *parts.shape[1:]).index_add(0, self.owners, parts)


def correlations(kernel: Kernel, lags: Tensor, num_types: int, reach: float) -> Tensor:
    """The overlaps over ``[0, reach]`` at each lag, ``[n, ...]``, laid out as in a `Block`."""
    types, count = num_types if kernel.per_pair else 1, kernel.components
    size = (len(lags), types, types, types, count, count)
    if (blocks := kernel.overlaps()) is not None:
        total = blocks[0].form.parameters[0].new_zeros(size)
        low, high = total.new_tensor([0.0, reach])
        for block in blocks:
            total[..., block.later, block.earlier] += block.form.at(lags, low, high)
        return total
    knots = kernel.knots(2 * reach)

    def part(own: Tensor) -> Tensor:
        """One rule for each lag serves all the types."""
        rule = Rule.gauss(Pairs(own, 0 * own, 0 * own + reach, own, own), knots)
        sources = torch.arange(types, device=own.device).repeat(len(rule.owners))
        later, earlier = (
            kernel.emitted(points.repeat_interleave(types, 0), sources).unflatten(0, (-1, types))
            for points in (rule.points, rule.points + own[rule.owners, None])
        )
        later = later * rule.weights.to(later)[:, None, :, None, None]
        if types * count == 1:  # matrices of one entry are slow to multiply
            sums = (later * earlier).sum(2).view(-1, *size[1:])
        else:
            sums = torch.einsum("qajtk,qbjtl->qabtkl", later, earlier)
        return sums.new_zeros(len(own), *size[1:]).index_add(0, rule.owners, sums)

    pieces = lags.split(max(1, VALUES_AT_ONCE // (len(knots) * forms.ORDER * types**2 * count)))
    if len(pieces) == 1:
        return part(lags)
    return torch.cat([checkpoint(part, piece, use_reentrant=False) for piece in pieces])
