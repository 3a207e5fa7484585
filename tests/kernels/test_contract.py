"""What every kernel must satisfy."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from tests import oracles
from tests.examples import EVERY_KERNEL, network, random_model
from torchhawkes.kernels import (
    Custom,
    DelayedExponential,
    Exponential,
    Gamma,
    Gaussian,
    Histogram,
    PowerLaw,
    Rayleigh,
    Sum,
    Triangular,
)
from torchhawkes.kernels.forms import Form
from torchhawkes.kernels.numerics.overlaps import Rule, correlations
from torchhawkes.ops import Pairs

KERNELS = {
    **{
        name: lambda name=name: random_model(name).kernel
        for name in EVERY_KERNEL
        if "pairs" not in name
    },
    "cut gaussian": lambda: Gaussian([0, -2.9], 1.0),
    "extreme gamma": lambda: Gamma([0.8, 900], [0.5, 400]),
    "extreme power": lambda: PowerLaw([1e-2, 20], [1.05, 45]),
    "flat power": lambda: PowerLaw([0.3, 0.05], [0.001, 1.001], cutoff=2.7),
    "steep beside a bell": lambda: Exponential(150.0) + Gaussian(1.0, 0.9),  # overflows if naive
}
LAGS = np.array([-1, 1e-9, 0.3, 1, 2.26, 2.9, 8])

TORCH = {name: getattr(torch, name) for name in ("exp", "log", "erf", "where")}
TORCH["erfcx"] = torch.special.erfcx


@pytest.fixture(params=KERNELS)
def kernel(request):
    return KERNELS[request.param]()


def truth(kernel, name, lags):
    lags = np.asarray(lags)[:, None, None, None]
    return getattr(oracles.distribution(kernel), name)(lags)[:, 0, 0]


def test_density_and_cdf(kernel):
    for ours, name in [(kernel.density, "pdf"), (kernel.cdf, "cdf")]:
        np.testing.assert_allclose(
            oracles.numpy(ours(LAGS)),
            truth(kernel, name, LAGS),
            1e-9,
            2e-11,
        )
    assert kernel.density([0.0]).sum() == kernel.cdf([0.0]).sum() == 0


def test_the_window_holds_all_but_1e_15_and_is_not_wasteful(kernel):
    window = kernel.window().item()
    if window < 1e25:  # or else it stands for all time
        assert (1 - truth(kernel, "cdf", [window])).max() < 1.2e-15
        assert (1 - truth(kernel, "cdf", [window / 3])).max() > 1e-15


def test_overlaps_against_quadrature(kernel):
    geometry = torch.tensor(
        [(0, 0, 9), (0.7, 0, 2), (1.5, 0.4, 3), (0.01, 0, 9)], dtype=torch.float64
    )
    zeros, kinks = torch.zeros(4, dtype=torch.int64), oracles.distribution(kernel).kinks
    pairs = Pairs(*geometry.T, zeros, zeros)
    by_rule = Rule.gauss(pairs, kernel.knots(20)).by_component(kernel, pairs)[:, 0]
    for (lag, low, high), integrated in zip(geometry.tolist(), by_rule, strict=True):
        cuts = np.concatenate([kinks, kinks - lag, np.arange(0, 9.1, 0.05)])
        nodes, weights = oracles.quadrature(np.unique(cuts.clip(low, high)))
        expected = truth(kernel, "pdf", nodes).T * weights @ truth(kernel, "pdf", nodes + lag)
        found = [integrated]
        if (blocks := kernel.overlaps()) is not None:
            found.append(torch.zeros_like(integrated))
            for later, earlier, form in blocks:
                found[-1][later, earlier] += form.at(*map(integrated.new_tensor, (lag, low, high)))[
                    0, 0, 0
                ]
        if high == 9:
            found.append(correlations(kernel, integrated.new_tensor([lag]), 1, 9.0)[0, 0, 0, 0])
        for ours in found:
            np.testing.assert_allclose(oracles.numpy(ours), expected, 2e-9, 1e-10)


def test_every_formula_gives_its_own_slopes(kernel):
    generator = torch.Generator().manual_seed(0)
    lags, lows, lengths = 3 * torch.rand(3, 200, generator=generator, dtype=torch.float64)
    lows = (lows - 2).clamp(min=0)
    members = list(kernel) if isinstance(kernel, Sum) else [kernel]
    found = [form for member in members for form in (member.densities(), member.survivals())]
    for form in [*found, *(block.form for block in kernel.overlaps() or [])]:
        stacked = form.stacked() if isinstance(form, Form) else form.unmixed().parameters
        formula = form.formula if isinstance(form, Form) else form.unmixed().formula
        parameters = stacked.detach().flatten(0, -2)[:50, None].repeat(1, 200, 1).requires_grad_()
        value, slopes = formula.rebind(**TORCH)(lags, lows, lows + lengths, parameters.unbind(-1))
        (expected,) = torch.autograd.grad(value.sum(), parameters)
        ours = torch.stack([slope.expand_as(value) for slope in slopes], -1)
        assert_close(
            ours, expected, rtol=1e-7, atol=1e-10, msg=lambda text, f=formula: f"{f.name}: {text}"
        )


def test_samples_follow_the_cdf(kernel):
    zeros = np.zeros(20_000, np.int64)
    components = np.arange(len(zeros)) % kernel.components
    lags = kernel.draw(np.random.default_rng(0), zeros, zeros, components)
    for component in range(kernel.components):
        own = lags[components == component][: 2000 if isinstance(kernel, Custom) else None]
        shares = truth(kernel, "cdf", own)[:, component]
        if own.max() < 1e25:  # lags past all time are cut
            assert stats.kstest(shares, "uniform").pvalue > 0.001
        assert (shares < 0.5).mean() == pytest.approx(0.5, abs=2 / len(own) ** 0.5)


def test_no_events_and_a_lone_one(kernel):
    model = th.Hawkes(1, kernel, 0.5, 0.5)
    for events in (th.Events([], end=2), th.Events([2.0])):
        assert model(events).item() == pytest.approx(len(events) * np.log(0.5) - 1)
        for loss in (th.losses.LSE(), th.losses.StratifiedLSE()):
            assert loss(model, events).item() == pytest.approx(0.25 - len(events) / 2, abs=1e-9)


def test_float32(kernel):
    model = th.Hawkes(1, kernel, 0.5, 0.5)
    events = model.simulate(100)
    losses = (th.losses.NLL, th.losses.LSE, th.losses.StratifiedLSE)[
        :: 2 if kernel.window() > 100 else 1
    ]
    exact = [loss()(model, events).item() for loss in losses]
    for loss, expected in zip(losses, exact, strict=True):
        value = loss()(model.float(), events)
        assert value.dtype == torch.float32
        assert value.item() == pytest.approx(expected, rel=2e-3, abs=2e-3)
        assert all(g.isfinite().all() for g in torch.autograd.grad(value, list(model.parameters())))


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


@pytest.mark.slow
def test_some_parameters_can_be_held():
    model = th.Hawkes(1, Rayleigh(delay=0, learn=["scale"]))
    th.fit(model, th.Hawkes(1, Rayleigh(0.5, 0.1), 0.5, 0.5).simulate(1000))
    assert model.kernel.delay == 0
    assert 0.5 < model.kernel.scale < 0.7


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
        (lambda: Gaussian(learn=["width"]), "names from"),
        (lambda: DelayedExponential(1, -1), "delay has the value -1.0"),
        (lambda: Rayleigh(0), "scale has the value 0.0"),
        (lambda: Triangular(0, 1, -1), "fall has the value -1.0"),
        (lambda: Gamma(0.01), "concentration has the value 0.01.*between 0.05 and 1000"),
        (lambda: th.losses.LSE()(th.Hawkes(1, Gamma(0.4)), th.Events([1.0])), "above 0.5.*NLL"),
        (lambda: PowerLaw(1, 1), "exponent has the value 1.0.*cutoff"),
        (lambda: PowerLaw(1, 0, cutoff=5), "exponent has the value 0.0"),
        (lambda: PowerLaw(1, 99), "between 1 and 50"),
        (lambda: PowerLaw(cutoff=-1), "cutoff=-1"),
        (lambda: PowerLaw(1, 0.5, "span").density([1]), "initialize"),
        (lambda: Histogram([0, 2, 1]), "edges has the value 1.0 in row 2"),
        (lambda: Histogram([0, 1], window=2), "not both"),
        (lambda: Histogram(window=1, bins=10**9), "1 to 500 bins"),
        (lambda: Custom(torch.nn.LogSigmoid(), 1.0), "not negative.*Softplus"),
        (lambda: Custom(torch.nn.Unflatten(1, (1, 1)), 1.0), "must return"),
        (lambda: Custom(network()), "window"),
        (lambda: Custom(network(), 1.0, panels=10**9), "panels"),
        (lambda: th.Hawkes(1, network()), "Custom"),
        (lambda: Sum(Exponential(), 3), "one or more kernels"),
        (lambda: th.Hawkes(1, Exponential() + Gaussian(), adjacency=[[[1, 1, 1]]]), "2 components"),
        (lambda: th.Hawkes(3, Exponential(np.ones((2, 2, 1)))), "num_types=3"),
    ],
)
def test_impossible_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
