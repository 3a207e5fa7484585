"""Small causal encoders: ``encoder(times, types, mask)`` is ``[B, L, hidden_size]``.

With ``inputs=C``, each takes a fourth argument: ``[B, L, C]`` marks or covariates of the events.
"""

from torchhawkes.nn.encoders.base import Encoder, Memory, resumes
from torchhawkes.nn.encoders.gru import GRU
from torchhawkes.nn.encoders.state_space import StateSpace
from torchhawkes.nn.encoders.transformer import Transformer

FAMILIES = {"gru": GRU, "transformer": Transformer, "state_space": StateSpace}

__all__ = ["FAMILIES", "GRU", "Encoder", "Memory", "StateSpace", "Transformer", "resumes"]
