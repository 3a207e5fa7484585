"""Parameters come back from simulated events, from default starts."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.cli.models import Network
from torchhawkes.core.parameters import learned
from torchhawkes.kernels import Exponential, Gaussian
from torchhawkes.losses import LSE, NLL
from torchhawkes.trainers import LBFGS, QP

CASES = {
    "exponential": (Exponential, [2.0], {}),
    "delayed": (kernels.DelayedExponential, [2.0, 1.5], {}),
    "gaussian": (Gaussian, [2.0, 0.4], {}),
    "rayleigh": (kernels.Rayleigh, [0.8, 1.0], {}),
    "triangular": (kernels.Triangular, [1.0, 0.5, 1.5], {}),
    "gamma": (kernels.Gamma, [3.0, 2.0], {}),
    "sharp gamma": (kernels.Gamma, [0.8, 1.0], {}),
    "power": (kernels.PowerLaw, [0.1, 2.0], {}),
    "power below one": (kernels.PowerLaw, [0.05, 0.8], {"cutoff": 5.0}),
    "histogram": (kernels.Histogram, [], {"edges": [0, 1, 2, 4]}),
    "sum": (lambda a=None, b=None, c=None: Exponential(a) + Gaussian(b, c), [4.0, 3.0, 0.4], {}),
}
THREE = th.Hawkes(1, Gaussian([1, 3, 8], [0.4, 0.6, 0.8]), 0.01, [[[0.2, 0.3, 0.4]]])


def values(model):
    return torch.cat([part().detach().flatten() for part in learned(model).values()])


def standard_errors(truth, events):
    """Of the maximum-likelihood estimates, from finite differences of the gradient at the truth."""
    parts = list(learned(truth.initialize(events)).values())
    raws = [part.raw for part in parts]
    origin, rows = parameters_to_vector(raws).detach(), []
    for step in 0.01 * torch.eye(len(origin)):
        sides = []
        for point in (origin - step, origin + step):
            vector_to_parameters(point, raws)
            sides.append(parameters_to_vector(torch.autograd.grad(truth(events), raws)))
        rows.append((sides[0] - sides[1]) / 0.02)
    vector_to_parameters(origin, raws)
    return torch.stack(rows).inverse().diagonal().sqrt() * parameters_to_vector(
        p.scale for p in parts
    )


def check(result, truth, events, loss):
    """The fit is the global minimum as far as the truth can tell, and near the truth."""
    assert result.converged
    assert loss(result.model, events) <= loss(truth, events)
    if isinstance(loss, NLL):  # Wilks: a wrong likelihood or sampler would gain far more
        assert (
            stats.chi2.sf(2 * (result.model(events) - truth(events)).item(), len(values(truth)) + 1)
            > 1e-4
        )
    errors = standard_errors(truth, events)
    assert (errors < 0.2 * values(truth)).all()  # or the next line would show little
    # The LSE is less efficient, by up to about two.
    assert (
        (values(result.model) - values(truth)).abs() < errors * (4 if isinstance(loss, NLL) else 8)
    ).all()


@pytest.mark.parametrize("loss", [NLL(), LSE()], ids=["nll", "lse"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_every_kernel(case, loss):
    family, shape, options = CASES[case]
    truth = th.Hawkes(1, family(*shape, **options), 0.3, 0.6)
    events = truth.simulate(40_000)
    result = th.fit(th.Hawkes(1, family(**options)), events, LBFGS(loss))
    check(result, truth, events, loss)
    if case == "delayed":  # a jump is found to about one gap between the children's lags
        assert result.model.kernel.delay.item() == pytest.approx(1.5, abs=2e-3)


@pytest.mark.parametrize("loss", [NLL(), LSE()], ids=["nll", "lse"])
@pytest.mark.parametrize("kernel", ["network", "histogram"])
@pytest.mark.slow
def test_kernels_of_no_family_find_a_bell(kernel, loss):
    truth = th.Hawkes(1, Gaussian(2.0, 0.6), 0.3, 0.6)
    network = kernels.Custom(Network(5.0), 5.0, panels=8)
    model = th.Hawkes(1, network if kernel == "network" else kernels.Histogram())
    assert th.fit(model, truth.simulate(10_000), LBFGS(loss)).converged
    assert th.metrics.relative_l2(model, truth) < 0.04


@pytest.mark.parametrize("case", ["delayed", "rayleigh", "gamma", "power", "sum"])
def test_the_unit_and_the_origin_of_time_do_not_matter(case):
    family, shape, _ = CASES[case]
    days = th.Hawkes(1, family(*shape), 0.3, 0.6).simulate(1000)
    seconds = th.Events(days.times * 86400 + 1.7e9, start=1.7e9, end=1000 * 86400 + 1.7e9)
    first, second = (th.fit(th.Hawkes(1, family()), events).model for events in (days, seconds))
    assert second(seconds).item() + len(days) * np.log(86400) == pytest.approx(
        first(days).item(), abs=1e-4
    )


def test_a_delay_for_each_pair():
    delays = [[0.5, 0.9], [0.7, 1.2]]
    events = th.Hawkes(2, kernels.DelayedExponential(3.0, delays), 0.1, 0.3).simulate(5000)
    result = th.fit(th.Hawkes(2, kernels.DelayedExponential(per_pair=True)), events)
    assert result.converged
    np.testing.assert_allclose(result.model.kernel.delay[..., 0], delays, atol=0.01)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_three_gaussians_do_not_collapse(seed):
    events, loss = THREE.simulate(300_000, seed), NLL() if seed % 2 else LSE()
    result = th.fit(th.Hawkes(1, Gaussian(components=3)), events, LBFGS(loss))
    check(result, THREE, events, loss)


def test_ten_fixed_gaussians_come_near_their_best_approximation():
    model = th.Hawkes(1, Gaussian(np.arange(10.0), 0.5, learn=False))
    th.fit(model, THREE.simulate(2e6), QP())
    lags = np.arange(0.005, 14, 0.01)
    basis, true = model.kernel.density(lags), THREE.triggering(lags).detach()[:, 0]
    floor = (
        basis @ torch.linalg.lstsq(basis, true).solution - true
    ).square().sum() / true.square().sum()
    assert floor < th.metrics.relative_l2(model, THREE) < floor + 0.01
    assert model.branching_matrix().item() == pytest.approx(0.9, abs=0.02)
