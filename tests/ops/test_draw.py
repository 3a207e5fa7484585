import pytest
import torch
from torch.testing import assert_close

from torchhawkes import ops

GROUPS = torch.randint(3, (100,), generator=torch.Generator().manual_seed(0))
EDGES = torch.tensor([1, 2, 5, 60])
SIZES = (torch.bincount(GROUPS)[:, None, None] * EDGES.diff()).expand(3, 3, 3).double()


def draw(expected, size, device, seed=0):
    generator = torch.Generator().manual_seed(seed)
    noise = torch.rand(28, generator=generator, dtype=torch.float64)
    index = ops.PairIndex.build(GROUPS.to(device), 3)
    drawn = ops.draw_pairs(index, *(x.to(device) for x in (EDGES, expected, noise)), size)
    return [column.cpu() for column in drawn]


def test_a_full_budget_draws_every_pair_once_in_its_stratum(device):
    later, earlier, strata = draw(SIZES, int(SIZES.sum()), device)
    found = sorted(torch.stack([later, earlier, strata], 1)[earlier >= 0].tolist())
    expected = []
    for n in range(100):
        for m in range(n):
            lag = int((GROUPS[m:n] == GROUPS[m]).sum())
            expected.append([n, m, int(9 * GROUPS[n] + 3 * GROUPS[m] + (lag >= 2) + (lag >= 5))])
    assert found == expected


def test_a_partial_draw_matches_the_reference_and_has_no_repeats(device, use_backend):
    expected = SIZES * torch.linspace(0, 0.3, 27).view(3, 3, 3)
    size = int(expected.sum()) + 5
    later, earlier, strata = fused = draw(expected, size, device)
    assert_close(fused, draw(expected, size, use_backend("reference")))
    pairs = (100 * later + earlier)[earlier >= 0]
    assert len(pairs.unique()) == len(pairs)
    assert (torch.bincount(strata)[:27] - expected.flatten()).abs().max() < 1


def test_opcheck(device):
    index = ops.PairIndex.build(GROUPS.to(device), 3)
    bounds = torch.arange(28.0, dtype=torch.float64, device=device)
    arguments = (*index, EDGES.to(device), bounds, bounds / 30, 30)
    results = torch.library.opcheck(torch.ops.torchhawkes.draw_pairs.default, arguments)
    assert set(results.values()) == {"SUCCESS"}


def test_too_many_events_are_refused():
    with pytest.raises(ValueError, match="limit"):
        ops.PairIndex.build(torch.zeros(1, dtype=torch.int64).expand(2**31), 1)
