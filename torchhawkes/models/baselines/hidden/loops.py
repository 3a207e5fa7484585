"""The steps of a Markov chain on a CPU. Each lane's rows lie between two of ``firsts``."""

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit
from torchhawkes.ops.cpu.special import log

RUN = 8  # events, whose factors multiply within the range of a float


@jit
def predict(likelihoods: Array, prior: Array, moves: Array, firsts: Array) -> Array:
    """See `prediction.predicted`."""
    found, lanes = np.empty_like(likelihoods), len(firsts) - 1
    count, joint = likelihoods.shape[1], np.empty(likelihoods.shape[1])
    for lane in range(lanes):
        found[firsts[lane]], own = prior[lane], moves[lane * len(moves) // lanes].T.copy()
        for row in range(firsts[lane], firsts[lane + 1] - 1):
            total = 0.0
            for g in range(count):
                joint[g] = found[row, g] * likelihoods[row, g]
                total += joint[g]
            for h in range(count):
                value = 0.0
                for g in range(count):
                    value += joint[g] * own[h, g]
                found[row + 1, h] = value / total
    return found


@jit
def predict_backward(
    grad: Array, found: Array, likelihoods: Array, moves: Array, firsts: Array
) -> tuple[Array, Array, Array]:
    """The gradients in the likelihoods, the prior and the moves."""
    lanes, count = len(firsts) - 1, likelihoods.shape[1]
    for_likelihoods, for_moves = np.zeros_like(likelihoods), np.zeros_like(moves)
    for_prior, ahead, back = np.empty((lanes, count)), np.empty(count), np.empty(count)
    for lane in range(lanes):
        chain = lane * len(moves) // lanes
        own, for_own, ahead[:] = moves[chain], for_moves[chain], grad[firsts[lane + 1] - 1]
        for row in range(firsts[lane + 1] - 2, firsts[lane] - 1, -1):
            total = mean = 0.0
            for g in range(count):
                total += found[row, g] * likelihoods[row, g]
                mean += found[row + 1, g] * ahead[g]
            for g in range(count):
                value, share = 0.0, found[row, g] * likelihoods[row, g] / total
                for h in range(count):
                    value += own[g, h] * ahead[h]
                    for_own[g, h] += share * ahead[h]
                back[g] = (value - mean) / total
            for g in range(count):
                for_likelihoods[row, g] = back[g] * found[row, g]
                ahead[g] = back[g] * likelihoods[row, g] + grad[row, g]
        for_prior[lane] = ahead
    return for_likelihoods, for_prior, for_moves


@jit
def walk(running: Array, states: Array, firsts: Array, noise: Array) -> Array:
    """A path from each lane's first state, by the ``running`` sums of its moves."""
    path = np.empty(len(noise), np.int64)
    for lane in range(len(states)):
        path[firsts[lane]], own = states[lane], running[lane * len(running) // len(states)]
        for row in range(firsts[lane] + 1, firsts[lane + 1]):
            path[row] = np.searchsorted(own[path[row - 1], :-1], noise[row], side="right")
    return path


@jit
def log_gains(shares: Array, factors: Array, lanes: Array, firsts: Array) -> Array:
    """See `prediction.log_gains`. It takes one logarithm for a run of events."""
    found, products = np.zeros((len(firsts) - 1, factors.shape[1])), np.ones(factors.shape[1])
    for row in range(len(found)):
        own = factors[lanes[row] % len(factors)]
        for n in range(firsts[row], firsts[row + 1]):
            for g in range(len(own)):
                products[g] *= 1 - shares[n] + shares[n] * own[g]
            if n + 1 == firsts[row + 1] or (n - firsts[row]) % RUN == RUN - 1:
                for g in range(len(own)):
                    found[row, g], products[g] = found[row, g] + log(products[g]), 1.0
    return found


@jit
def log_gains_backward(
    grad: Array, shares: Array, factors: Array, lanes: Array, firsts: Array
) -> tuple[Array, Array]:
    """The gradients in the shares and the factors."""
    for_shares, for_factors = np.empty_like(shares), np.zeros_like(factors)
    for row in range(len(grad)):
        own, for_own = factors[lanes[row] % len(factors)], for_factors[lanes[row] % len(factors)]
        for n in range(firsts[row], firsts[row + 1]):
            total = 0.0
            for g in range(len(own)):
                ratio = grad[row, g] / (1 - shares[n] + shares[n] * own[g])
                total += ratio * (own[g] - 1)
                for_own[g] += ratio * shares[n]
            for_shares[n] = total
    return for_shares, for_factors
