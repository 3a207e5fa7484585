"""A kind of model that the package does not know."""

import numpy as np
import torch

import torchhawkes as th
from torchhawkes.parameters import Positive


class Renewal(th.Model):
    """Weibull gaps. The clock starts at time zero, and again at each event."""

    def __init__(self, scale=1.0, shape=1.0, learn_shape=True):
        super().__init__()
        self.scale = Positive("scale", scale, 1.0)
        self.shape = Positive("shape", shape, 1.0, learn_shape)

    def integral(self, own, times):
        """Of the intensity in one sequence, from time zero."""
        before = torch.nn.functional.pad(own.times, (1, 0))
        whole = torch.nn.functional.pad(self.hazard(before.diff()).cumsum(0), (1, 0))
        last = torch.searchsorted(own.times, times)
        return whole[last] + self.hazard(times - before[last])

    def hazard(self, ages):
        return (ages.clamp(min=1e-300) / self.scale()) ** self.shape()

    def each(self, events, times_of):
        sequences = (events.select([n]) for n in range(events.num_sequences))
        return [self.integral(x, times_of(x)) - self.integral(x, x.starts) for x in sequences]

    def compensator(self, events):
        return torch.cat(self.each(events, lambda own: own.times)).clamp(min=0)

    def expected_counts(self, events):
        return torch.stack(self.each(events, lambda own: own.ends))

    def log_likelihood(self, events):
        ages = events.times.diff(prepend=events.times.new_zeros(1))
        ages = ages.where(ages > 0, events.times)[events.scored]
        logs = (self.shape() * self.hazard(ages) / ages).log()
        return logs.sum() - self.expected_counts(events).sum()

    def simulate(self, end, seed=0, *, history=None, sequences=1, max_events=None):
        rng, scale, shape = np.random.default_rng(seed), self.scale().item(), self.shape().item()
        start = 0.0 if history is None else history.end
        last = history.times[-1].item() if history is not None and len(history) else 0.0
        hazards = rng.exponential(size=(sequences, 50 + int(3 * (end - start) / scale)))
        hazards[:, 0] += ((start - last) / scale) ** shape
        times = last + (scale * hazards ** (1 / shape)).cumsum(1)
        ids = (times <= end).nonzero()[0]
        return th.Events(
            times[times <= end], None, start, end, sequences=ids, num_sequences=sequences
        )
