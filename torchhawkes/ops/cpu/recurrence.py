"""The linear recurrence on a CPU, in its inputs' type. Threads share out the sequences."""

import numpy as np
import torch
from torch import Tensor

from torchhawkes.ops.cpu.runtime import Array, in_parallel, jit


def linear_scan(inputs: Tensor, factors: Tensor, is_reversed: bool) -> Tensor:
    given = [own.detach().cpu().contiguous().numpy() for own in (inputs, factors)]
    states, (size, length, channels) = np.empty_like(given[0]), inputs.shape
    in_parallel(lambda *span: _walk(*span, states, *given, is_reversed), size, length * channels)
    return torch.from_numpy(states).to(inputs.device)


@jit
def _walk(
    begin: int, end: int, states: Array, inputs: Array, factors: Array, is_reversed: bool
) -> None:
    _, length, channels = states.shape
    level = np.empty(channels, states.dtype)
    for b in range(begin, end):
        level[:] = 0.0
        for step in range(length):
            n = length - 1 - step if is_reversed else step
            for c in range(channels):
                level[c] = states[b, n, c] = factors[b, n, c] * level[c] + inputs[b, n, c]
