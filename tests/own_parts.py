"""One part of each kind, written as a user would."""

import math

import torch
from torch import where

import torchhawkes as th
from torchhawkes.kernels import Parameter
from torchhawkes.ops import Sources, formula
from torchhawkes.parameters import Onset


class Erlang(th.kernels.Parametric):
    rate = Parameter()

    def pdf(self, t, rate):
        return rate**2 * t * torch.exp(-rate * t)


class Late(th.kernels.Parametric):
    decay = Parameter()
    delay = Parameter(0.0, Onset)

    def pdf(self, t, decay, delay):
        return decay * torch.exp(-decay * (t - delay)) * (t > delay)


class Bare(th.kernels.Kernel):
    """No named parameters, and a jump that it does not declare."""

    def __init__(self, width):
        super().__init__()
        self.width = width

    def density(self, lags):
        lags = torch.as_tensor(lags, dtype=torch.float64)[..., None]
        return 2 * lags / self.width**2 * (lags > 0) * (lags <= self.width)


class Stretched(th.kernels.Exponential):
    def density(self, lags):
        return super().density(torch.as_tensor(lags, dtype=torch.float64) / 10) / 10

    def cdf(self, lags):
        return super().cdf(torch.as_tensor(lags, dtype=torch.float64) / 10)


class Shifts(th.baselines.Baseline):
    num_levels = 2

    def __init__(self, length, rate=None):
        super().__init__(rate)
        self.length = length

    def piece_at(self, times):
        return (times / self.length).floor().long()

    def left_edge(self, pieces):
        return pieces.double() * self.length

    def level_of(self, pieces):
        return pieces % 2


class Symmetric(th.adjacency.Adjacency):
    def __init__(self, size):
        super().__init__()
        self.size = size
        self.logs = torch.nn.Parameter(torch.full((size, size, 1), -2.5, dtype=torch.float64))

    @property
    def values(self):
        return self.logs.exp() + self.logs.exp().transpose(0, 1)


class Saturating(th.marks.Impact):
    def __init__(self, name, reference=None):
        super().__init__(name, reference)
        self.gain = torch.nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, marks):
        return 2 * (self.gain * self.excess(marks)).sigmoid()


@formula
def cone(square, low, high, p):
    return p[0] * where(square * p[1] < 1, 1 - square * p[1], 0.0)


class Dome(th.space.Space):
    def sources(self, strengths, widths):
        return Sources(cone, torch.stack([2 * strengths / math.pi / widths**2, widths**-2], 1))

    def within(self, squares):
        return 1 - (1 - squares.clamp(max=1)) ** 2
