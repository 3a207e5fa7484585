"""Steps from blocks with a border, against dense solvers."""

import numpy as np
import pytest
import torch
from scipy import optimize

from torchhawkes.optim import batched_blocks
from torchhawkes.optim import blocks as compiled

SOLVERS = pytest.mark.parametrize(
    ("solver", "kind"), [(compiled, np.asarray), (batched_blocks, torch.from_numpy)]
)


def problem(seed, groups, own, shared):
    rng, size = np.random.default_rng(seed), groups * own + shared
    roots = rng.normal(0.5, 1, (groups, 3 * (own + shared), own + shared))
    blocks, dense = roots.swapaxes(1, 2) @ roots, np.zeros((size, size))
    for i, block in enumerate(blocks):
        index = np.r_[i * own : (i + 1) * own, groups * own : size]
        dense[np.ix_(index, index)] += block
    return rng, blocks, dense


@SOLVERS
@pytest.mark.parametrize("sizes", [(1, 2, 1), (3, 5, 0), (4, 6, 3), (2, 0, 2)])
def test_a_step_is_the_minimum_within_its_bounds(sizes, solver, kind):
    for seed in range(20):
        rng, blocks, dense = problem(seed, *sizes)
        gradient = 10 * rng.normal(size=len(dense))
        lower, upper = (
            -rng.choice([0, 0.3, np.inf], len(dense)),
            rng.choice([0.5, np.inf], len(dense)),
        )
        given = map(kind, (gradient, lower, upper))
        step, gain, is_exact = solver.bounded_step(kind(blocks), sizes[1], *given)
        step = np.asarray(step)
        root = np.linalg.cholesky(dense)
        expected = optimize.lsq_linear(
            root.T, -np.linalg.solve(root, gradient), (lower, upper), "bvls", 1e-14
        ).x
        assert is_exact
        np.testing.assert_allclose(step, expected, atol=1e-7)
        assert gain == pytest.approx(-gradient @ step - step @ dense @ step / 2)


@SOLVERS
def test_an_update_matches_what_the_gradient_did(solver, kind):
    rng, blocks, dense = problem(0, 3, 4, 2)
    move = rng.normal(size=len(dense))
    change = dense @ move + 0.5 * rng.normal(size=len(dense))
    solver.update(kind(blocks), 4, kind(move), kind(change))
    np.testing.assert_allclose(solver.product(kind(blocks), 4, kind(move)), change)
    assert np.linalg.eigvalsh(blocks).min() > 0


def test_a_curvature_that_is_not_positive_never_passes_for_convergence():
    bound, bent = torch.full((2,), torch.inf).double(), torch.tensor([[[1.0, 2], [2, 1]]]).double()
    step, gain, is_exact = batched_blocks.bounded_step(bent, 2, bent[0, 0], -bound, bound)
    assert (step.tolist(), gain, is_exact) == ([0, 0], 0, False)
