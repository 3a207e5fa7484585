"""Adjacency from a few factors: of low rank, or by communities."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchhawkes.checks import finite_array, positive_number, require, require_memory, whole_number
from torchhawkes.models.adjacency.structured import Factors, Links, Structured, spread
from torchhawkes.ops import Edges
from torchhawkes.parameters import NonNegative

COPIES_IN_A_FIT = 80  # the factors, their gradients and an optimiser's memory


class Factored(Structured):
    """R factors, each with its own mix of the kernel's components, `profiles`."""

    def __init__(self, name: str, count: int, profiles: Any) -> None:
        super().__init__()
        self.count = whole_number(name, count)
        self._profiles = NonNegative("profiles", profiles, default=1.0)

    @property
    def profiles(self) -> Tensor:
        """``[R, K]``. They are learned only if there are several components."""
        return self._profiles()

    @property
    def components(self) -> int | None:
        return self.profiles.shape[1] if self.profiles.ndim == 2 else None

    @property
    @abstractmethod
    def needs_groups(self) -> bool:
        """Whether a start must guess which types belong together."""

    @abstractmethod
    def start(
        self, rates: Tensor, shares: Tensor, strength: float, groups: Tensor | None = None
    ) -> None:
        """As `Adjacency.start`, given positive ``groups``, ``[D, R]``, if it `needs_groups`."""

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        what = f"{self.count} factors for {num_types} types"
        require_memory(what, 8 * COPIES_IN_A_FIT * num_types * self.count, "Use fewer factors.")
        self.num_types = num_types
        spread(self._profiles, self.count, components)
        if components == 1:
            self._profiles.hold()

    def _bind_factor(self, part: NonNegative, mean: float) -> None:
        size = (self.num_types, self.count)
        if not part.is_set and part.raw.ndim == 0:  # equal columns would stay equal under training
            noise = torch.rand(size, generator=torch.Generator().manual_seed(len(part.name)))
            part.allocate(mean * (0.5 + noise.double()))
        if part.raw.shape != size:
            raise ValueError(f"{part.name} has shape {list(part.raw.shape)}. Give {list(size)}.")

    def _start_profiles(self, shares: Tensor) -> None:
        self._profiles.start(
            (shares / shares.sum()).expand(self.count, -1), 1 / shares.new_tensor(len(shares))
        )


class LowRank(Factored):
    """``A[i, j] = Σ_r targets[i, r] * sources[j, r]``, none negative. An event costs ``rank``.

    Args:
        targets, sources: ``[D, rank]``. None leaves them to the data.
        profiles: ``[rank, K]``, which multiply each factor by component.
    """

    family = "low_rank"

    def __init__(
        self, rank: int, targets: Any = None, sources: Any = None, profiles: Any = None
    ) -> None:
        super().__init__("rank", rank, profiles)
        self._targets = NonNegative("targets", targets, default=1.0)
        self._sources = NonNegative("sources", sources, default=1.0)

    @property
    def rank(self) -> int:
        return self.count

    @property
    def targets(self) -> Tensor:
        return self._targets()

    @property
    def sources(self) -> Tensor:
        return self._sources()

    @property
    def needs_groups(self) -> bool:
        return not (self._targets.is_set and self._sources.is_set)

    def factors(self) -> Factors:
        return Factors(self.targets, self.sources, self.profiles)

    def arguments(self) -> dict[str, Any]:
        return {"rank": self.count}

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        super().bind(num_types, components)
        self._bind_factor(self._targets, 1 / num_types)
        self._bind_factor(self._sources, 0.5 / self.count)

    def start(
        self, rates: Tensor, shares: Tensor, strength: float, groups: Tensor | None = None
    ) -> None:
        self._start_profiles(shares)
        targets, sources = self.targets, self.sources
        if groups is not None:
            parts = groups / groups.sum(1, keepdim=True)
            targets = parts * rates[:, None] / (rates @ parts)
            sources = parts * shares.sum() / strength
        for part, guess in ((self._targets, targets), (self._sources, sources)):
            part.start(guess, _step_sizes(part() if part.is_set else guess))

    def extra_repr(self) -> str:
        return f"rank={self.count}"


class Community(Factored):
    r"""NetCodec's network (Tran, 2015): types excite each other through the groups that they share.

    .. math:: A[i, j] = \mathrm{celebrity}_j \sum_g z_{ig} z_{jg} \text{ for } i \ne j

    Args:
        groups: G.
        memberships: :math:`z`, ``[D, G]``.
        celebrity: A number or ``[D]``.
        diagonal: ``A[i, i]``: a number, ``[D]`` or ``[D, K]``. None leaves any to the data.
        profiles: ``[G, K]``, which multiply each group by component.
        prior_shape, prior_rate: The Gamma prior on each membership, which `Variational` uses. A
            shape below one favours few groups for each type. The rate only sets their scale.
        concentrations: ``[D, G]``, the shapes of the Gamma posterior, whose means are the
            memberships. `Variational` sets them, and any other trainer clears them.
    """

    family = "community"
    is_hollow = True
    concentrations: Tensor | None

    def __init__(
        self,
        groups: int,
        memberships: Any = None,
        celebrity: Any = None,
        diagonal: Any = None,
        profiles: Any = None,
        prior_shape: float = 0.5,
        prior_rate: float = 1.0,
        concentrations: Any = None,
    ) -> None:
        super().__init__("groups", groups, profiles)
        self._memberships = NonNegative("memberships", memberships, default=1.0)
        self._celebrity = NonNegative("celebrity", celebrity, default=1.0)
        self._diagonal = NonNegative("diagonal", diagonal, default=0.1)
        self.prior_shape = positive_number("prior_shape", prior_shape)
        self.prior_rate = positive_number("prior_rate", prior_rate)
        if concentrations is not None:
            array = finite_array("concentrations", concentrations)
            if array.shape != self.memberships.shape:
                raise ValueError("concentrations must have the shape of memberships.")
            require("concentrations", array, array > 0, "It must be positive.")
            concentrations = torch.from_numpy(array)
        self.register_buffer("concentrations", concentrations)
        self.discounts: Tensor | None = None  # on the memberships, while a bound is evaluated

    @property
    def groups(self) -> int:
        return self.count

    @property
    def memberships(self) -> Tensor:
        """``[D, G]``. Only their ratios matter: the celebrity makes up for any common factor."""
        return self._memberships()

    @property
    def spread(self) -> Tensor:
        """``[D, G]``, the posterior's standard deviations, which err on the small side."""
        if self.concentrations is None:
            raise ValueError("The memberships have no posterior. Fit with th.trainers.Variational.")
        return self.memberships / self.concentrations.sqrt()

    @property
    def labels(self) -> Tensor:
        """``[D]``, each type's strongest group."""
        return (self.memberships * self.profiles.sum(1).sqrt()).argmax(1)

    @property
    def celebrity(self) -> Tensor:
        """``[D]``."""
        return self._celebrity()

    @property
    def diagonal(self) -> Tensor:
        """``[D]``, summed over the components."""
        return self._diagonal().sum(-1)

    @property
    def components(self) -> int | None:
        own = self._diagonal.raw
        return own.shape[1] if own.ndim == 2 else super().components

    @property
    def needs_groups(self) -> bool:
        return not self._memberships.is_set

    def factors(self) -> Factors:
        own = self.memberships if self.discounts is None else self.memberships * self.discounts
        return Factors(own, own * self.celebrity[:, None], self.profiles)

    def links(self) -> Links:
        index = torch.arange(self.num_types + 1, device=self._diagonal.raw.device)
        return Links(index[:-1], Edges(index, index[:-1]), self._diagonal())

    def arguments(self) -> dict[str, Any]:
        priors = {"prior_shape": self.prior_shape, "prior_rate": self.prior_rate}
        return {"groups": self.count, **priors, "concentrations": self.concentrations}

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        super().bind(num_types, components)
        self._bind_factor(self._memberships, (0.4 / num_types / self.count) ** 0.5)
        spread(self._diagonal, num_types, components)
        if self.celebrity.shape not in [(), (num_types,)]:
            raise ValueError(
                f"celebrity has shape {list(self.celebrity.shape)}. Give [{num_types}]."
            )
        if self.celebrity.ndim == 0:
            self._celebrity.allocate(self.celebrity.detach().expand(num_types))

    def start(
        self, rates: Tensor, shares: Tensor, strength: float, groups: Tensor | None = None
    ) -> None:
        self._start_profiles(shares)
        self.concentrations, own = None, self.memberships
        if groups is not None:
            own = groups / groups.sum(1, keepdim=True) * (rates / rates.mean()).sqrt()[:, None]
            own = own / own.mean() * self.prior_shape / self.prior_rate
        self._memberships.start(own, _step_sizes(own))
        reach = (own * (own.sum(0) - own)).sum(1)  # each type's children, for a celebrity of one
        guess = 0.7 * shares.sum() / strength / reach.where(reach > 0, 1.0)
        self._celebrity.start(guess, guess)
        self._diagonal.start(
            (0.3 * shares / strength).expand(len(rates), -1), 0.5 * shares.mean() / strength
        )

    def extra_repr(self) -> str:
        return f"groups={self.count}"


def _step_sizes(factor: Tensor) -> Tensor:
    """For each row, its largest entry."""
    sizes = factor.detach().amax(1, keepdim=True)
    return sizes.where(sizes > 0, sizes.max() if sizes.any() else 1.0)
