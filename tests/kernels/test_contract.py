"""What every kernel must satisfy."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchhawkes as th
from tests import oracles
from torchhawkes.kernels import Exponential, Gaussian

KERNELS = [Exponential([0.3, 4.0]), Gaussian([3.0, 0.1], [0.5, 1.0]), Gaussian([0, -2.9], 1.0)]
LAGS = np.array([-1, 1e-9, 0.3, 1, 2.9, 8])


@pytest.fixture(params=KERNELS, ids=lambda kernel: kernel.family)
def kernel(request):
    return request.param


def truth(kernel):
    return oracles.distribution(th.Hawkes(1, kernel))


def test_density_and_cdf(kernel):
    lags = LAGS[:, None, None, None]
    for ours, theirs in [(kernel.density, truth(kernel).pdf), (kernel.cdf, truth(kernel).cdf)]:
        np.testing.assert_allclose(oracles.numpy(ours(LAGS)), theirs(lags)[:, 0, 0], atol=1e-12)
    assert kernel.density([0.0]).sum() == 0


def test_the_window_holds_all_but_1e_15(kernel):
    assert 1e-25 < truth(kernel).sf(kernel.window().item()).max() < 1e-15


@pytest.mark.parametrize(("lag", "low", "high"), [(0, 0, 50), (0.7, 0, 2), (2.5, 0.4, 3)])
def test_overlap_against_quadrature(kernel, lag, low, high):
    form = kernel.overlap_form(tuple(p[:, None] for p in kernel.shape), kernel.shape)
    ours = form.factor * form.formula(lag, low, high, form.stacked())
    pdf = truth(kernel).pdf
    theirs, _ = integrate.quad_vec(lambda u: np.outer(pdf(u), pdf(u + lag)), low, high, 1e-13, 0)
    np.testing.assert_allclose(oracles.numpy(ours), theirs, atol=1e-10)


@pytest.mark.parametrize("component", [0, 1])
def test_samples_follow_the_cdf(kernel, component):
    shape = (np.full(20_000, p[component].item()) for p in kernel.shape)
    lags = kernel.sample(np.random.default_rng(0), *shape)
    shares = truth(kernel).cdf(lags[:, None, None, None])[:, 0, 0, component]
    assert stats.kstest(shares, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("kernel", "adjacency", "shape"),
    [
        (Exponential(1.5), None, (1,)),
        (Exponential([1, 2]), None, (2,)),
        (Exponential(components=3), None, (3,)),
        (Exponential(), np.ones((2, 2, 3)), (3,)),
        (Exponential([[1, 2], [3, 4]]), None, (2, 2, 1)),
        (Exponential([1, 2], per_pair=True), None, (2, 2, 2)),
        (Gaussian(mean=np.ones((2, 2, 3)), std=0.5), None, (2, 2, 3)),
    ],
)
def test_shapes(kernel, adjacency, shape):
    model = th.Hawkes(2, kernel, adjacency=adjacency)
    assert all(value.shape == shape for value in model.kernel.shape)
    assert model.adjacency.values.shape == (2, 2, shape[-1])


def test_a_fixed_kernel_has_no_parameters():
    kernel = Gaussian(1.0, 2.0, learn=False)
    assert list(kernel.parameters()) == []
    assert (kernel.mean, kernel.std) == (torch.tensor(1.0), torch.tensor(2.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Exponential([1, -2]), "decay has the value -2.0 in row 1"),
        (lambda: Exponential(np.nan), "decay has the value nan"),
        (lambda: Exponential([]), "do not fit"),
        (lambda: Exponential([1, 2], components=3), "components=3"),
        (lambda: Exponential([1, 2], components=1), "components=1"),
        (lambda: Gaussian(1, 0), "std has the value 0.0"),
        (lambda: Gaussian(-4, 1), "mean has the value -4.0"),
        (lambda: Gaussian([1, 2], [1, 2, 3]), "do not fit"),
        (lambda: th.Hawkes(3, Exponential(np.ones((2, 2, 1)))), "num_types=3"),
    ],
)
def test_impossible_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
