"""Adjacency: how many events of each type an event triggers."""

from torchhawkes.models.adjacency.base import Adjacency
from torchhawkes.models.adjacency.dense import Dense
from torchhawkes.models.adjacency.factored import Community, LowRank
from torchhawkes.models.adjacency.sparse import Sparse

__all__ = ["Adjacency", "Community", "Dense", "LowRank", "Sparse"]
