"""Adjacency: how many events of each type an event triggers."""

from torchhawkes.models.adjacency.base import Adjacency
from torchhawkes.models.adjacency.community import Community
from torchhawkes.models.adjacency.dense import Dense
from torchhawkes.models.adjacency.low_rank import LowRank
from torchhawkes.models.adjacency.sparse import Sparse

__all__ = ["Adjacency", "Community", "Dense", "LowRank", "Sparse"]
