"""``torch.export`` with a dynamic batch, and ``vmap`` with masks."""

import io

import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th

EVENTS = th.Hawkes(2, baseline=0.4, adjacency=0.2).simulate(6, sequences=6)
BATCH = th.nn.collate(EVENTS)
ANSWERS = {
    "loss": lambda head, hidden, batch: head(hidden, *batch),
    "terms": lambda head, hidden, batch: head(hidden, *batch, True, reduction="none"),
    "law": lambda head, hidden, batch: head.next_event(hidden, batch.times, batch.mask),
    "intensity": lambda head, hidden, batch: head.intensity(
        hidden, batch.times, torch.tensor([0.5, 3.0]), batch.mask
    ),
    "predictions": lambda head, hidden, batch: head.next_event(
        hidden, batch.times, batch.mask
    ).predictions(),
    "functional": lambda head, hidden, batch: th.functional.log_likelihood(
        *batch[:2], *head.emit(hidden)[:3], *batch[2:]
    ),
}


class Answering(torch.nn.Module):
    def __init__(self, answer, encoder=th.nn.StateSpace, **options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.head = encoder(2, 8, 1, 0.0), th.nn.HawkesHead(8, 2, 2, 3, **options)
        self.answer = ANSWERS[answer]

    def forward(self, *batch):
        return self.answer(self.head, self.encoder(*batch[:3]), th.nn.Batch(*batch))


def assert_same(found, expected):
    leaves = map(torch.utils._pytree.tree_leaves, (found, expected))
    assert_close(*leaves, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [
        lambda: Answering("loss", th.nn.GRU, bins=8, pooled=True),
        lambda: Answering("terms", th.nn.Transformer, factored=True),
        lambda: Answering("law", bins=8),
        lambda: Answering("intensity"),
        lambda: Answering("predictions"),
        lambda: Answering("functional"),
    ],
    ids=list(ANSWERS),
)
def test_an_exported_program_serves_other_batch_sizes_and_checks_its_input(module):
    module, sizes = module().eval(), [{0: torch.export.Dim("batch")}] * 4
    example = tuple(own[:3].clone() for own in BATCH)
    torch.export.save(
        torch.export.export(module, example, dynamic_shapes=[tuple(sizes)]), file := io.BytesIO()
    )
    program = torch.export.load(io.BytesIO(file.getvalue())).module()
    for batch in (BATCH, [own[:1] for own in BATCH]):
        assert_same(program(*batch), module(*batch))
    with pytest.raises(ValueError, match="backwards"):
        program(-BATCH.times, *BATCH[1:])


@pytest.mark.parametrize("answer", ANSWERS)
def test_vmap_takes_masks_on_either_side(answer):
    module = Answering(answer, bins=8)
    shifts = (~BATCH.mask).sum(1) * (torch.arange(6) % 2)
    moved = [
        torch.stack([x.roll(int(n)) for x, n in zip(own, shifts, strict=True)]) for own in BATCH[:3]
    ]
    stacked = [own[:, None] for own in (*moved, BATCH.end)]
    alone = [module(*(own[n] for own in stacked)) for n in range(6)]
    expected = torch.utils._pytree.tree_map(lambda *own: torch.stack(own), *alone)
    assert_same(torch.vmap(module)(*stacked), expected)


def test_each_sequence_gets_its_own_gradient():
    module = Answering("loss")

    def loss(parameters, *row):
        return torch.func.functional_call(module, parameters, tuple(own[None] for own in row))

    parameters = dict(module.named_parameters())
    found = torch.vmap(torch.func.grad(loss), (None, 0, 0, 0, 0))(parameters, *BATCH)
    expected = torch.autograd.grad(module(*(own[4:5] for own in BATCH)), [*parameters.values()])
    assert_same([own[4] for own in found.values()], expected)
