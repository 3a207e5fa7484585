import copy

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

import torchhawkes as th
from tests.nn.batches import ENDS, ON_A_GRID, TIMES, by_quadrature, fading, padded

pytestmark = ON_A_GRID


def random_head(delays=3):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        head, hidden = th.nn.HawkesHead(5, 3, delays=delays).double(), torch.randn(4, 6, 5).double()
        torch.nn.init.normal_(head.linear.weight, std=0.3)
    given = padded()
    return (
        head,
        hidden,
        (given["times"], given["types"], given["mask"], torch.tensor(ENDS, dtype=torch.float64)),
    )


def written_out(head, hidden, b):
    baseline, jumps, decay, masses, centres, widths = (
        x[b].detach().numpy() for x in head.emit(hidden)
    )
    scanned = fading(TIMES[b], baseline, jumps, decay)

    def intensity(t, gap):
        gap = min(gap, np.searchsorted(TIMES[b], t))  # tied events all see what the first one saw
        if gap == 0:
            return scanned(t, gap)
        bumps = stats.lognorm.pdf(
            t - TIMES[b][gap - 1], widths[gap - 1], 0, np.exp(centres[gap - 1])
        )
        return scanned(t, gap) + masses[gap - 1] @ bumps

    return intensity


@pytest.mark.parametrize(("delays", "skip_first"), [(3, False), (3, True), (0, False)])
def test_the_loss_against_quadrature(delays, skip_first):
    head, hidden, batch = random_head(delays)
    expected = [
        by_quadrature(written_out(head, hidden, b), TIMES[b], batch[1][b], ENDS[b], skip_first)[0]
        for b in range(4)
    ]
    assert head.log_likelihood(hidden, *batch, skip_first).tolist() == pytest.approx(
        expected, abs=1e-8
    )
    assert head(hidden, *batch, skip_first).item() == pytest.approx(
        -sum(expected) / (7 if skip_first else 10)
    )


def test_the_intensity_is_the_one_that_is_scored():
    head, hidden, (times, _, mask, _) = random_head()
    at = [0.0, 0.2, 0.4, 0.41, 2.5, 9.0]
    found = head.intensity(hidden, times, at, mask).detach()
    for b in range(4):
        expected = [written_out(head, hidden, b)(t, np.searchsorted(TIMES[b], t)) for t in at]
        np.testing.assert_allclose(found[b], expected, rtol=1e-12)


def test_predictions_against_quadrature_and_samples():
    head, hidden, (times, _, mask, _) = random_head()
    law, rates = head.next_event(hidden, times, mask).take((0, 4)), written_out(head, hidden, 0)

    def slopes(lag, state):  # of the survival, of the mean gap and of each type's probability
        own = state[0] * rates(1.1 + max(lag, 1e-15), 5)
        return [-own.sum(), state[0], *own]

    exact = integrate.solve_ivp(
        slopes, (0, 80), [1, 0, 0, 0, 0], "DOP853", rtol=1e-10, atol=1e-12, dense_output=True
    )
    mean, shares = exact.y[1, -1], exact.y[2:, -1]
    assert law.mean_gap().item() == pytest.approx(mean, rel=1e-6)
    assert law.type_probabilities().tolist() == pytest.approx(shares, abs=1e-6)
    assert exact.sol(law.gap_quantile(0.3).item())[0] == pytest.approx(0.7)
    assert law.survival([0.5]).item() == pytest.approx(exact.sol(0.5)[0])

    state = torch.get_rng_state()
    gaps, types = law.sample(20_000, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(gaps, law.sample(20_000, seed=1)[0])
    for d in range(3):  # the gaps of each type follow that type's own law
        own = exact.sol(gaps[types == d].numpy())[2 + d] / shares[d]
        assert stats.kstest(own, "uniform").pvalue > 0.001
    assert stats.chisquare(types.bincount(), 20_000 * shares / shares.sum()).pvalue > 0.001


def test_nothing_leaks_from_the_future():
    """Whatever the hidden state at event n holds, all up to and including event n is unchanged."""
    head, hidden, (times, types, mask, _) = random_head()
    for n in range(6):
        other, upto = hidden.clone(), mask & (torch.arange(6) <= n)
        other[:, n:] += 3
        scores = [head.log_likelihood(h, times, types, upto) for h in (hidden, other)]
        assert_close(*scores, rtol=0, atol=1e-14)
        assert head(hidden, times, types, upto, 5.0) != head(other, times, types, upto, 5.0)
        at = [TIMES[0][n]]
        assert_close(*(head.intensity(h, times, at, mask)[0] for h in (hidden, other)))


def test_the_padding_changes_nothing():
    head, hidden, (times, types, mask, end) = random_head()

    def outputs():
        leaves = [hidden.clone().requires_grad_(), times.clone().requires_grad_()]
        loss = head(*leaves, types, mask, end)
        gaps = head.next_event(hidden, times, mask).mean_gap()[mask]
        return [loss, gaps, *torch.autograd.grad(loss, [*leaves, *head.parameters()])]

    expected = outputs()
    hidden[~mask], times[~mask], types[~mask] = torch.nan, torch.nan, 99
    assert_close(outputs(), expected, rtol=0, atol=0)


def test_a_change_of_unit_only_shifts_the_score():
    head, hidden, (times, types, mask, end) = random_head()
    other = copy.deepcopy(head)
    other.time_scale *= 3600
    scaled = other(hidden, 3600 * times, types, mask, 3600 * end)
    assert scaled.item() == pytest.approx(
        head(hidden, times, types, mask, end).item() + np.log(3600)
    )


def test_bad_input():
    head, hidden, batch = random_head()
    with pytest.raises(ValueError, match=r"hidden has shape \[4, 6, 4\].*H = 5"):
        head(hidden[..., 1:], *batch)
    with pytest.raises(ValueError, match="lags has the value"):
        head.first_event().intensity([-1.0])
    hidden[0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="must be finite"):
        head(hidden, *batch)


def gradients(function, head, *inputs):
    loss = function(*inputs)
    return [loss, *torch.autograd.grad(loss, list(head.parameters()))]


@pytest.mark.slow
def test_it_compiles_whole_and_still_checks():
    head, hidden, (times, *rest) = random_head()
    compiled = torch.compile(head.float(), fullgraph=True, dynamic=True, backend="aot_eager")
    for rows, columns in ((4, 6), (3, 5)):
        inputs = [x[:rows, :columns] for x in (hidden, times, *rest[:2])]
        assert_close(gradients(compiled, head, *inputs), gradients(head, head, *inputs))
    with pytest.raises(ValueError, match="times has the value"):
        compiled(hidden, times.flip(1), *rest[:2])


@pytest.mark.parametrize("loss", [th.functional.log_likelihood, th.functional.least_squares])
def test_the_functions_compile_whole(loss):
    given = padded()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    options = {"end": 5.0, "skip_first": True}
    assert_close(compiled(**given, **options), loss(**given, **options))


def test_autocast():
    head, hidden, batch = random_head()
    expected = gradients(head.float(), head, hidden, *batch)
    with torch.autocast("cpu", torch.bfloat16):
        found = gradients(head, head, hidden, *batch)
        assert head.next_event(hidden, *batch[::2]).mean_gap().dtype == torch.float32
    assert_close(found, expected, rtol=0.05, atol=0.02)
