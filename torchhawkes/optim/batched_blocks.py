"""`blocks` on tensors. All blocks are factored at once, with the held entries masked."""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchhawkes.optim.arrays import numbers

RIDGE = 1e-11  # relative to the diagonal; it settles directions that the data cannot tell apart
LEAST_CURVATURE = 1e-30
MAX_SWEEPS, FREE_SWEEPS = 30, 8  # after the latter, bounds are only added, so that it must end
# The host looks only after these sweeps. One that comes after the answer changes nothing.
LOOKS = (3, FREE_SWEEPS + 1, 16, MAX_SWEEPS)


def bounded_step(
    blocks: Tensor, own: int, gradient: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, float, bool]:
    """See `blocks.bounded_step`. If the curvature is not positive, the step gains nothing."""
    held = ((upper <= 0) & (gradient < 0)).double() - ((lower >= 0) & (gradient > 0)).double()
    for sweep in range(MAX_SWEEPS):
        step = torch.where(held < 0, lower, upper.where(held > 0, 0.0))
        rest, has_failed = _solve(blocks, own, held == 0, -gradient - product(blocks, own, step))
        step = step + rest
        added = ((step > upper).double() - (step < lower).double()) * (held == 0)
        is_wrong = (held * (gradient + product(blocks, own, step)) > 0) & (lower < upper)
        held = added + (held.masked_fill(is_wrong, 0.0) if sweep < FREE_SWEEPS else held)
        if sweep + 1 in LOOKS:
            step = step.clamp(lower, upper)
            gain = -step @ (gradient + product(blocks, own, step) / 2)
            gained, grew, erred, failed = numbers(gain, added.any(), is_wrong.any(), has_failed)
            if failed:
                return torch.zeros_like(step), 0.0, False
            if not grew and (not erred or sweep >= FREE_SWEEPS):
                break
    return step, gained, not (grew or erred)


def product(blocks: Tensor, own: int, vector: Tensor) -> Tensor:
    """The curvature times ``vector``."""
    parts = (blocks @ _parts(vector, len(blocks), own)[..., None])[..., 0]
    return torch.cat([parts[:, :own].flatten(), parts[:, own:].sum(0)])


def update(blocks: Tensor, own: int, move: Tensor, change: Tensor) -> None:
    """See `blocks.update`."""
    moved = _parts(move, len(blocks), own)
    errors = _parts(change - product(blocks, own, move), len(blocks), own)
    expected = (blocks @ moved[..., None])[..., 0]
    guessed = (moved * expected).sum(1, keepdim=True)
    errors[:, own:] *= guessed / guessed.sum()
    shortfall = -(moved * errors).sum(1, keepdim=True)
    found = expected + errors * (0.8 * guessed / shortfall.maximum(0.8 * guessed))
    gained = (found / (moved * found).sum(1, keepdim=True))[..., None] * found[:, None]
    lost = (expected / guessed)[..., None] * expected[:, None]
    blocks += (gained - lost).where(guessed[..., None] > 1e-12 * guessed.sum(), 0.0)


def _solve(blocks: Tensor, own: int, is_free: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The free entries, by the Schur complement of the blocks, and whether a factor failed."""
    free, wanted = _parts(is_free, len(blocks), own), wanted * is_free
    masked, first = blocks * (free[..., None] & free[:, None]), len(blocks) * own
    diagonals = masked.diagonal(0, 1, 2)
    factors, faults = _factor(masked[:, :own, :own], diagonals[:, :own], free[:, :own])
    sides = torch.cat([masked[:, :own, own:], wanted[:first].view(len(blocks), own, 1)], 2)
    halves = solve_triangular(factors, sides, upper=False)
    products = (halves[..., :-1].mT @ halves).sum(0)
    corner = masked[:, own:, own:].sum(0) - products[:, :-1]
    factor, fault = _factor(corner, diagonals[:, own:].sum(0), is_free[first:])
    border = solve_triangular(factor, wanted[first:, None] - products[:, -1:], upper=False)
    border = solve_triangular(factor.mT, border, upper=True)
    values = solve_triangular(factors.mT, halves[..., -1:] - halves[..., :-1] @ border, upper=True)
    return torch.cat([values.flatten(), border.flatten()]), faults.any() | fault.any()


def _factor(matrices: Tensor, diagonals: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
    ridge = (RIDGE * diagonals.abs() + LEAST_CURVATURE).where(is_free, 1.0)
    return cholesky_ex(matrices + ridge.diag_embed())


def _parts(vector: Tensor, count: int, own: int) -> Tensor:
    """``[D, P + S]``, each group's own entries, and the shared ones."""
    shared = vector[count * own :]
    return torch.cat([vector[: count * own].view(count, own), shared.expand(count, -1)], 1)
