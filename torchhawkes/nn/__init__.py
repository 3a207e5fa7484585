"""Exact point-process losses for neural sequence models."""

from torchhawkes.nn import functional
from torchhawkes.nn.batches.collation import Batch, MarkedBatch, Sequences, collate
from torchhawkes.nn.batches.rounding import RoundingWarning
from torchhawkes.nn.head.module import HawkesHead
from torchhawkes.nn.head.next_event import NextEvent
from torchhawkes.nn.head.state import HeadState
from torchhawkes.nn.sequence.encoders import GRU, Transformer
from torchhawkes.nn.sequence.model import SequenceModel

__all__ = [
    "GRU",
    "Batch",
    "HawkesHead",
    "HeadState",
    "MarkedBatch",
    "NextEvent",
    "RoundingWarning",
    "SequenceModel",
    "Sequences",
    "Transformer",
    "collate",
    "functional",
]
