import pytest
from torch.testing import assert_close

import torchhawkes as th
from tests import oracles
from tests.examples import KERNELS, awkward_events, random_model, value_and_gradient


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("num_types", "components"), [(1, 1), (3, 2)])
def test_against_direct_sums_and_quadrature(kernel, num_types, components, use_backend):
    model, events = random_model(kernel, num_types, components), awkward_events(num_types)
    log_likelihood, squares = oracles.losses(model, events)
    for backend in ("reference", "cpu"):
        use_backend(backend)
        assert model.log_likelihood(events).item() == pytest.approx(log_likelihood, abs=1e-9)
        assert th.losses.LSE()(model, events).item() == pytest.approx(squares, abs=1e-9)
    nll = th.losses.NLL()(model, events).item()
    assert nll == pytest.approx(-log_likelihood / int(events.scored.sum()), abs=1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    "loss",
    [th.losses.NLL, th.losses.LSE, lambda: th.losses.StratifiedLSE(samples=10**6)],
    ids=["nll", "lse", "stratified"],
)
def test_values_and_gradients_match_the_reference(kernel, loss, device, use_backend):
    model, events = random_model(kernel, 2).to(device), awkward_events(2, 15)
    fused = value_and_gradient(lambda: loss()(model, events.to(device)), model)
    use_backend("reference")
    expected = value_and_gradient(lambda: loss()(model.cpu(), events), model)
    assert_close(fused, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
def test_adjoining_windows_add_up(kernel):
    model = random_model(kernel)
    events = model.simulate(2000)
    for loss in (th.losses.NLL(), th.losses.LSE()):
        parts = [loss.total(model, events.window(*span)) for span in [(0, 700), (700, 2000)]]
        assert_close(sum(parts), loss.total(model, events), rtol=1e-12, atol=0)


def test_a_window_of_no_length_has_no_lse():
    with pytest.raises(ValueError, match="length 0"):
        th.losses.LSE()(th.Hawkes(1), th.Events([0.0]))
