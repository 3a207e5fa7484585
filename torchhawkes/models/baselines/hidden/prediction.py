"""The forward filter of a Markov chain: loops on a CPU, and tensor ops on a GPU."""

from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.caching import is_transformed
from torchhawkes.ops import backend_name
from torchhawkes.ops.transforms import first_order


def predicted(likelihoods: Tensor, prior: Tensor, moves: Tensor, firsts: Tensor) -> Tensor:
    """``[R, G]``, the probability of each state in each step, given the earlier steps.

    Args:
        likelihoods: ``[R, G]``, of each step's events in each state, but for a factor.
        prior: ``[lanes, G]``, for each lane's first step.
        moves: ``[C, G, G]``. The lanes are in order of their chains.
        firsts: ``[lanes + 1]``, where each lane's steps lie.
    """
    way = _Predicted.apply if _takes_loops(likelihoods) else in_pairs
    return way(likelihoods, prior, moves, firsts)


def log_gains(shares: Tensor, factors: Tensor, lanes: Tensor, firsts: Tensor) -> Tensor:
    """``[R, G]``, the sum of log(1 + share (factor - 1)) over each step's events.

    Args:
        factors: ``[lanes, G]``, or with one row for all.
        lanes, firsts: ``[R]`` and ``[R + 1]``, each step's lane, and where its events lie.
    """
    if _takes_loops(shares):
        return _LogGains.apply(shares, factors, lanes, firsts)
    rows = torch.repeat_interleave(firsts.diff(), output_size=len(shares))
    each = (shares[:, None] * by_lane(factors - 1, lanes[rows])).log1p()
    return each.new_zeros(len(lanes), each.shape[1]).index_add(0, rows, each)


def by_lane(table: Tensor, lanes: Tensor) -> Tensor:
    """The row of each of these lanes, unless one row serves them all."""
    return table if len(table) == 1 else table.index_select(0, lanes)


def _takes_loops(like: Tensor) -> bool:
    is_plain = not (is_transformed() or torch.compiler.is_compiling())
    return is_plain and like.is_cpu and backend_name(like.device) == "cpu"


def in_pairs(likelihoods: Tensor, prior: Tensor, moves: Tensor, firsts: Tensor) -> Tensor:
    """`predicted`, by a few tensor ops for each doubling of the steps."""
    lanes = torch.repeat_interleave(firsts.diff(), output_size=len(likelihoods))
    own = moves if len(moves) == 1 else moves[lanes * len(moves) // len(prior)]
    restarts = prior.roll(-1, 0)[:, None].expand(-1, prior.shape[1], -1)
    matrices = (likelihoods[..., None] * own).index_put((firsts[1:] - 1,), restarts)
    return _prefixes(prior[:1], matrices)


def _prefixes(first: Tensor, matrices: Tensor) -> Tensor:
    """The row ``first`` times the first n matrices, for each n short of all, with a sum of one."""
    if len(matrices) == 1:
        return first
    evens, odds = matrices[::2], torch.cat([matrices[1::2], matrices[-1:]])
    pairs = evens @ odds[: len(evens)]
    before = _prefixes(first, pairs / pairs.detach().amax((1, 2), keepdim=True))
    after = (before[:, None] @ evens)[:, 0]
    return torch.stack([before, after / after.sum(1, keepdim=True)], 1).flatten(0, 1)[
        : len(matrices)
    ]


class _Predicted(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> Tensor:
        from torchhawkes.models.baselines.hidden import loops

        found = torch.from_numpy(loops.predict(*_arrays(*given)))
        ctx.save_for_backward(found, *given)
        return found

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        from torchhawkes.models.baselines.hidden import loops

        found, likelihoods, prior, moves, firsts = ctx.saved_tensors
        derivs = loops.predict_backward(*_arrays(grads[0], found, likelihoods, moves, firsts))
        inputs = (likelihoods, prior, moves)
        return *first_order(list(map(torch.from_numpy, derivs)), inputs), None


class _LogGains(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> Tensor:
        from torchhawkes.models.baselines.hidden import loops

        ctx.save_for_backward(*given)
        return torch.from_numpy(loops.log_gains(*_arrays(*given)))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        from torchhawkes.models.baselines.hidden import loops

        derivs = loops.log_gains_backward(*_arrays(grads[0], *ctx.saved_tensors))
        return *first_order(list(map(torch.from_numpy, derivs)), ctx.saved_tensors[:2]), None, None


def _arrays(*tensors: Tensor) -> list[Any]:
    return [own.detach().contiguous().numpy() for own in tensors]
