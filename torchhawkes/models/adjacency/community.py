"""Adjacency by communities."""

from typing import ClassVar

import torch
from torch import Tensor

from torchhawkes.core.checks import Check, finite_array, positive_number, require
from torchhawkes.core.parameters import NonNegative
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.adjacency.factored import Factored, factor, step_sizes
from torchhawkes.models.adjacency.structured import Factors, Links, spread
from torchhawkes.ops import Edges


class Community(Factored):
    r"""NetCodec's network (Tran, 2015): types excite each other through the groups that they share.

    .. math:: A[i, j] = \mathrm{celebrity}_j \sum_g z_{ig} z_{jg} \text{ for } i \ne j

    Args:
        groups: The number of communities, G.
        memberships: :math:`z`, ``[D, G]``: how strongly each type belongs to each community.
        celebrity: A number or ``[D]``: a factor on all that each type triggers in the others.
        diagonal: ``A[i, i]``: a number, ``[D]`` or ``[D, K]``. None leaves any to the data.
        profiles: ``[G, K]``, which multiply each group by component.
        prior_shape, prior_rate: The Gamma prior on each membership, which `Variational` uses. A
            shape below one favours few groups for each type. The rate only sets their scale.
        concentrations: ``[D, G]``, the shapes of the Gamma posterior, whose means are the
            memberships. `Variational` sets them, and any other trainer clears them.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 3.

    Example:
        >>> network = th.adjacency.Community(2, [[0.5, 0.0], [0.4, 0.0], [0.0, 0.5]], 1.0, 0.1)
        >>> model = th.Hawkes(3, adjacency=network)
        >>> model.adjacency.labels.tolist(), round(model.branching_matrix()[0, 1].item(), 6)
        ([0, 0, 1], 0.2)
    """

    family = "community"
    is_hollow = True
    checks: ClassVar[dict[str, Check]] = dict.fromkeys(
        ("prior_shape", "prior_rate"), positive_number
    )
    variable = optional = ("concentrations",)
    concentrations: Tensor | None
    memberships = Natural(
        "``[D, G]``. Only their ratios matter: the celebrity makes up for any common factor."
    )
    celebrity = Natural("``[D]``.")

    def __init__(
        self,
        groups: int,
        memberships: ArrayLike | None = None,
        celebrity: ArrayLike | None = None,
        diagonal: ArrayLike | None = None,
        profiles: ArrayLike | None = None,
        prior_shape: float = 0.5,
        prior_rate: float = 1.0,
        concentrations: ArrayLike | None = None,
    ) -> None:
        super().__init__("groups", groups, profiles)
        self._memberships = factor("memberships", memberships)
        self._celebrity = factor("celebrity", celebrity)
        self._diagonal = factor("diagonal", diagonal, "type component", default=0.1)
        self.prior_shape, self.prior_rate = prior_shape, prior_rate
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
        """The number of communities."""
        return self.count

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
    def diagonal(self) -> Tensor:
        """``[D]``, summed over the components."""
        return self._diagonal().sum(-1)

    @property
    def components(self) -> int | None:
        own = self._diagonal.raw
        return own.shape[1] if own.ndim == 2 else super().components

    @property
    def groups_to_guess(self) -> int:
        return 0 if self._memberships.is_set else self.count

    @property
    def latent(self) -> NonNegative:
        """What holds the memberships, for a trainer that gives them a posterior."""
        return self._memberships

    def degree(self) -> int:
        return super().degree() + 1

    def factors(self) -> Factors:
        """The weights between different types, as a product of thin matrices."""
        own = self.memberships if self.discounts is None else self.memberships * self.discounts
        return Factors(own, own * self.celebrity[:, None], self.profiles)

    def links(self) -> Links:
        """Each type's weight on itself, as edges that add to `factors`."""
        index = torch.arange(self.num_types + 1, device=self._diagonal.raw.device)
        return Links(index[:-1], Edges(index, index[:-1]), self._diagonal())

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
        self._memberships.start(own, step_sizes(own))
        reach = (own * (own.sum(0) - own)).sum(1)  # each type's children, for a celebrity of one
        guess = 0.7 * shares.sum() / strength / reach.where(reach > 0, 1.0)
        self._celebrity.start(guess, guess)
        self._diagonal.start(
            (0.3 * shares / strength).expand(len(rates), -1), 0.5 * shares.mean() / strength
        )

    def extra_repr(self) -> str:
        return f"groups={self.count}"
