"""Formulas get their derivatives without being told them."""

import pytest
import torch
from torch import erf, exp, log, where
from torch.special import erfcx
from torch.testing import assert_close

from torchhawkes import ops

DAMPING = 0.3


@ops.formula
def everything(lag, low, high, p):
    x = p[0] * lag + 2 / (1 + p[1]) - -p[3]
    inside = (lag > 0.5) & (lag <= high) | (lag < low)
    return where(inside, erf(x) * erfcx(x), log(x) ** 2) * exp(-DAMPING * x**3) + x ** p[1]


@ops.formula
def branching(lag, low, high, p):
    return p[0] * lag if lag > 0 else lag


def test_the_ops_find_the_gradient_that_autograd_does(device):
    lags = torch.linspace(0.1, 2, 40, dtype=torch.float64, device=device)
    given = lags.new_tensor([0.7, 0.4, 9.0, 0.2]).view(1, 1, 1, 4).requires_grad_()
    zeros = torch.zeros_like(lags, dtype=torch.int64)
    pairs = ops.Pairs(lags, 0 * lags + 0.3, 0 * lags + 1.5, zeros, zeros)
    found = ops.sampled_sum(ops.Terms(everything, lags.new_ones(1, 1, 1), given), pairs)
    expected = everything(*pairs[:3], given.flatten())
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(values @ lags, given) for values in (found, expected)))


def test_a_branch_is_refused():
    with pytest.raises(ValueError, match="Use where"):
        branching.rebind()
