"""Steps from blocks with a border, against dense solvers."""

import numpy as np
import pytest
from scipy import optimize

from torchhawkes.optim.blocks import bounded_step, product, update


def problem(seed, groups, own, shared):
    rng, size = np.random.default_rng(seed), groups * own + shared
    roots = rng.normal(0.5, 1, (groups, 3 * (own + shared), own + shared))
    blocks, dense = roots.swapaxes(1, 2) @ roots, np.zeros((size, size))
    for i, block in enumerate(blocks):
        index = np.r_[i * own : (i + 1) * own, groups * own : size]
        dense[np.ix_(index, index)] += block
    return rng, blocks, dense


@pytest.mark.parametrize("sizes", [(1, 2, 1), (3, 5, 0), (4, 6, 3), (2, 0, 2)])
def test_a_step_is_the_minimum_within_its_bounds(sizes):
    for seed in range(20):
        rng, blocks, dense = problem(seed, *sizes)
        gradient = 10 * rng.normal(size=len(dense))
        lower, upper = (
            -rng.choice([0, 0.3, np.inf], len(dense)),
            rng.choice([0.5, np.inf], len(dense)),
        )
        step, gain, is_exact = bounded_step(blocks, sizes[1], gradient, lower, upper)
        root = np.linalg.cholesky(dense)
        expected = optimize.lsq_linear(
            root.T, -np.linalg.solve(root, gradient), (lower, upper), "bvls", 1e-14
        ).x
        assert is_exact
        np.testing.assert_allclose(step, expected, atol=1e-7)
        assert gain == pytest.approx(-gradient @ step - step @ dense @ step / 2)


def test_an_update_matches_what_the_gradient_did():
    rng, blocks, dense = problem(0, 3, 4, 2)
    move = rng.normal(size=len(dense))
    change = dense @ move + 0.5 * rng.normal(size=len(dense))
    update(blocks, 4, move, change)
    np.testing.assert_allclose(product(blocks, 4, move), change)
    assert np.linalg.eigvalsh(blocks).min() > 0
