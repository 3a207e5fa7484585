"""Penalties on the adjacency.

A fit minimises ``loss / loss.scale(events) + penalty(weights)``. So a strength is in nats per event
for the NLL, relative to a Poisson fit's error for the LSE, and free of the unit of time.
"""

import dataclasses

import torch
from torch import Tensor

from torchhawkes.core.checks import finite_number
from torchhawkes.models.adjacency import Adjacency

_NORMS = ("l1", "l2", "group", "nuclear")
_GROUPS = {"edge": (2,), "source": (0, 2), "target": (1, 2)}
MAX_SWEEPS = 1000


@dataclasses.dataclass(frozen=True)
class Penalty:
    """Any sum of four norms of the weights ``[D, D, K]``. Penalties add: ``L1(a) + Nuclear(b)``.

    Args:
        l1: The strength of Σ|A|, which sets single weights to zero.
        l2: That of ΣA² / 2, which only shrinks.
        group: That of the sum of the groups' Euclidean norms, which sets whole groups to zero.
        nuclear: That of the sum of the singular values of A as ``[D, D * K]``, which lowers the
            rank of the branching matrix.
        groups: ``"edge"`` for the components of one pair of types, ``"source"`` for all that a
            type triggers, or ``"target"`` for all that triggers it.

    Example:
        >>> (L1(0.5) + L2(2.0))(torch.full((2, 2, 1), 0.5)).item()
        2.0
    """

    l1: float = 0.0
    l2: float = 0.0
    group: float = 0.0
    nuclear: float = 0.0
    groups: str = "edge"

    def __post_init__(self) -> None:
        for name in _NORMS:
            if finite_number(name, getattr(self, name)) < 0:
                raise ValueError(f"The strength {name}={getattr(self, name)} cannot be negative.")
        if self.groups not in _GROUPS:
            raise ValueError(f"groups={self.groups!r} is not known. Use one of {list(_GROUPS)}.")

    def __call__(self, weights: Tensor) -> Tensor:
        # Unlike abs, this has slope one at zero, which holds a non-negative weight there.
        total = self.l1 * torch.where(weights < 0, -weights, weights).sum()
        total = total + self.l2 / 2 * weights.square().sum()
        if self.group:
            total = total + self.group * self._group_norms(weights).sum()
        if self.nuclear:
            total = total + self.nuclear * torch.linalg.svdvals(weights.flatten(1)).sum()
        return total

    def of(self, adjacency: Adjacency) -> Tensor:
        """The penalty on its weights. It forms them all only if a norm needs that."""
        is_by_edge = not self.nuclear and (self.groups == "edge" or not self.group)
        if is_by_edge and (listed := adjacency.listed()):
            return self(listed[1][:, None])
        if adjacency.offers("terms") and not (self.l2 or self.group or self.nuclear):
            return self.l1 * adjacency.outgoing().sum()
        return self(adjacency.values)

    def __bool__(self) -> bool:
        return any((self.l1, self.l2, self.group, self.nuclear))

    def __add__(self, other: "Penalty") -> "Penalty":
        if self.group and other.group and self.groups != other.groups:
            raise ValueError(f"Groups by {self.groups} and by {other.groups} do not add. Pick one.")
        sums = {name: getattr(self, name) + getattr(other, name) for name in _NORMS}
        return Penalty(**sums, groups=self.groups if self.group else other.groups)

    def __mul__(self, factor: float) -> "Penalty":
        scaled = {name: factor * getattr(self, name) for name in _NORMS}
        return Penalty(**scaled, groups=self.groups)

    __rmul__ = __mul__

    def __str__(self) -> str:
        named = ((name, getattr(self, name)) for name in _NORMS)
        return ", ".join(f"{name}={strength:g}" for name, strength in named if strength) or "none"

    def is_smooth(self, signed: bool) -> bool:
        """Whether it has a gradient wherever the weights may be."""
        return not (self.group or self.nuclear or (self.l1 and signed))

    def even(self, steps: Tensor) -> Tensor:
        """Step sizes that `shrink` can take: the same for all weights that a norm ties together."""
        dims = (0, 1, 2) if self.nuclear else _GROUPS[self.groups] if self.group else None
        return (
            steps if dims is None else steps.log().mean(dims, keepdim=True).exp().expand_as(steps)
        )

    def shrink(
        self, weights: Tensor, steps: Tensor, signed: bool, mask: Tensor | None, memory: Tensor
    ) -> Tensor:
        """The allowed x that minimises ``penalty(x) + Σ (x - weights)² / (2 steps)``.

        ``memory``, shaped like the weights and zero at first, speeds up the next call.
        """

        def sparsify(values: Tensor) -> Tensor:
            sizes = ((values.abs() if signed else values) - steps * self.l1).clamp(min=0)
            values = sizes.copysign(values) if signed else sizes
            values = values if mask is None else values * mask
            if self.group:
                kept = 1 - steps * self.group / self._group_norms(values)
                values = values * kept.clamp(min=0)
            return values / (1 + steps * self.l2)

        if not self.nuclear:
            return sparsify(weights)
        # Accelerated ascent in the nuclear norm's dual, a matrix of bounded singular values.
        bound, precision = steps.max() * self.nuclear, 50 * torch.finfo(weights.dtype).eps
        dual = ahead = memory * bound
        age = 0
        for _ in range(MAX_SWEEPS):
            sparse = sparsify(weights - ahead)
            left, values, right = torch.linalg.svd((ahead + sparse).flatten(1), full_matrices=False)
            newest = (left * values.clamp(max=bound) @ right).view_as(weights)
            if (newest - ahead).abs().max() <= precision * values[0]:
                break
            age = 0 if ((newest - ahead) * (newest - dual)).sum() < 0 else age + 1
            dual, ahead = newest, newest + age / (age + 3) * (newest - dual)
        memory.copy_(newest / bound)
        return sparse if values[0] > bound else torch.zeros_like(sparse)

    def _group_norms(self, weights: Tensor) -> Tensor:
        return torch.linalg.vector_norm(weights, dim=_GROUPS[self.groups], keepdim=True)


class L1(Penalty):
    r"""The lasso penalty, which sets the weights of weak edges to exactly zero.

    .. math:: \mathrm{strength} \sum |A|

    Args:
        strength: In the loss's unit, which is nats per event for the likelihood. `select` can
            choose it.

    Example:
        >>> th.penalties.L1(0.5)(torch.full((2, 2, 1), 0.25)).item()
        0.5
    """

    def __init__(self, strength: float) -> None:
        super().__init__(l1=strength)


class L2(Penalty):
    r"""The ridge penalty, which shrinks all weights and sets none to zero.

    .. math:: \mathrm{strength} \sum A^2 / 2

    Args:
        strength: In the loss's unit, which is nats per event for the likelihood. `select` can
            choose it.

    Example:
        >>> th.penalties.L2(2.0)(torch.full((2, 2, 1), 0.5)).item()
        1.0
    """

    def __init__(self, strength: float) -> None:
        super().__init__(l2=strength)


class Group(Penalty):
    r"""The group lasso, which sets whole groups of weights to zero at once.

    .. math:: \mathrm{strength} \sum_g \| A_g \|_2

    Args:
        strength: In the loss's unit, which is nats per event for the likelihood. `select` can
            choose it.
        groups: ``"edge"`` for the components of one pair of types, ``"source"`` for all that a type
            triggers, or ``"target"`` for all that triggers it.

    Example:
        >>> th.penalties.Group(1.0)(torch.tensor([[[3.0, 4.0]]])).item()
        5.0
    """

    def __init__(self, strength: float, groups: str = "edge") -> None:
        super().__init__(group=strength, groups=groups)


class Nuclear(Penalty):
    """The nuclear norm, which lowers the rank of the branching matrix.

    It is the sum of the singular values of the weights, laid out as ``[D, D * K]``.

    Args:
        strength: In the loss's unit, which is nats per event for the likelihood. `select` can
            choose it.

    Example:
        >>> round(th.penalties.Nuclear(1.0)(torch.full((2, 2, 1), 0.5)).item(), 6)
        1.0
    """

    def __init__(self, strength: float) -> None:
        super().__init__(nuclear=strength)
