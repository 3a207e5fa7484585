"""What every hidden level provides."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.typing import ArrayOrModule
from torchhawkes.data import Bins, Events
from torchhawkes.models.baselines.constant import Constant
from torchhawkes.models.baselines.segments import Segments

SPREADS = (0.01, 5.0)  # the range of a spread in the logarithm


class Chain(NamedTuple):
    """A Markov chain with G states. A lane is one of C chains in one of S sequences.

    Attributes:
        factors, prior: ``[C * S, G]``, or with one row for all: each state's factor on the
            baseline, and its probability at the start.
        moves: ``[C, G, G]``, the probabilities of the next step's state. None if it never changes.
    """

    factors: Tensor
    prior: Tensor
    moves: Tensor | None


class Sightings(NamedTuple):
    """What the events say of each lane's factor.

    Attributes:
        shares, lanes: For each event, the baseline's share of λ at a factor of one, and its lane.
        exposures: For each step of each lane, the baseline's integral at a factor of one.
        counts: How many events each of those stands for.
    """

    shares: Tensor
    lanes: Tensor
    exposures: Tensor
    counts: Tensor | float = 1.0


class Hidden(Constant):
    """A constant rate, times a random factor with a mean of one. It multiplies other baselines.

    Args:
        shared: Whether all types have the same factor, or each its own.
    """

    is_direct = False
    shared: bool

    def __init__(self, rate: ArrayOrModule | None, shared: bool) -> None:
        super().__init__(rate)
        self.fix(shared=bool(shared))
        vars(self._rate)["is_skewed"] = True  # as the mean of a few random factors is

    @property
    def hidden(self) -> "Hidden":
        return self

    def typical_covariates(self) -> dict[str, Tensor]:
        """The covariates that it needs of a sequence, with those of one typical sequence."""
        return {}

    def grid(self, events: Events) -> Segments:
        """The steps within which the factor stays the same."""
        return Segments(self, events)

    @abstractmethod
    def chain(self, seen: Sightings, sequences: int, step: float | None = None) -> Chain:
        """The law of the factor in so many ``sequences``, by this ``step`` or that of `grid`."""

    def settle(self, bins: Bins) -> None:
        """Before `start`, set what was left to these counts."""

    def paths(
        self,
        rng: np.random.Generator,
        chain: Chain,
        beliefs: Tensor,
        lanes: Tensor,
        lengths: Tensor,
    ) -> Tensor:
        """On the CPU, the factors of paths with these ``lengths``, one after another.

        Args:
            beliefs: For each of the chain's lanes, the probabilities of a path's first state.
            lanes: That of each path, in the order of their chains.
        """
        running = (beliefs / beliefs.sum(1, keepdim=True)).cumsum(1).cpu()[lanes]
        states = (running[:, :-1] < torch.from_numpy(rng.random((len(lanes), 1)))).sum(1)
        factors = chain.factors.cpu().expand(len(beliefs), -1)[lanes]
        firsts = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        return self.draw(rng, chain._replace(factors=factors), states, firsts)

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, chain: Chain, states: Tensor, firsts: Tensor
    ) -> Tensor:
        """A factor for each step of some lanes.

        Args:
            chain: With a row of factors for each of those lanes.
            states, firsts: Each lane's first state, and where its steps lie among all.
        """

    @abstractmethod
    def summary(self) -> str:
        """What it has found, in a sentence."""
