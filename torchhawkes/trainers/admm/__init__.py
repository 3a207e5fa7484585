"""Consensus ADMM on bipartite graphs of workers (Tran, 2015, chapter 6)."""

from torchhawkes.optim.admm.consensus import Solution
from torchhawkes.optim.admm.topologies import TOPOLOGIES
from torchhawkes.trainers.admm.trainer import ADMM

__all__ = ["ADMM", "TOPOLOGIES", "Solution"]
