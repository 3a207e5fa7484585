"""Exact point-process losses for neural sequence models."""

from torchhawkes.nn import functional
from torchhawkes.nn.batches.collation import Batch, MarkedBatch, Sequences, collate
from torchhawkes.nn.batches.rounding import RoundingWarning
from torchhawkes.nn.encoders import GRU, StateSpace, Transformer
from torchhawkes.nn.head.module import HawkesHead
from torchhawkes.nn.head.next_event import NextEvent
from torchhawkes.nn.head.state import HeadState
from torchhawkes.nn.sequence.continuations import Continuations
from torchhawkes.nn.sequence.model import SequenceModel
from torchhawkes.nn.sequence.streams import Stream

__all__ = [
    "GRU",
    "Batch",
    "Continuations",
    "HawkesHead",
    "HeadState",
    "MarkedBatch",
    "NextEvent",
    "RoundingWarning",
    "SequenceModel",
    "Sequences",
    "StateSpace",
    "Stream",
    "Transformer",
    "collate",
    "functional",
]
