"""Triton compiles each shape afresh, and a compiled program may differ from the interpreter's."""

from functools import partial

import pytest
import torch

from torchhawkes.cli.doctor import examining
from torchhawkes.cli.doctor.cases import CASES, Cases

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
]
SHAPES = [
    *((Cases.likelihood, size, 1) for size in (2, 16, 17, 64, 128, 129)),
    *((Cases.likelihood, size, 3) for size in (1, 10, 33, 200)),
    *((Cases.likelihood, size, 2, size) for size in (2, 17)),
    *((Cases.bells, *shape) for shape in [(1, 1), (1, 2), (2, 2), (16, 1), (33, 1), (100, 1)]),
    *((Cases.gaps, *shape) for shape in [(3, 1), (16, 1), (151, 5), (9, 64), (40, 300)]),
    *((Cases.gaps, *shape, True) for shape in [(3, 1), (151, 2), (31, 16)]),
    *((Cases.recurrence, *shape) for shape in [(1, 1), (16, 64), (151, 33)]),
]


def fault(name):
    return examining.examine_one(name, torch.device("cuda"), timed_events=0).fault


@pytest.mark.parametrize("name", CASES)
def test_one_sequence_of_a_round_length(name, monkeypatch):
    """Triton makes a constant of a one, and notes each multiple of 16."""
    monkeypatch.setattr(examining, "Cases", partial(Cases, sequences=1))
    monkeypatch.setattr(examining, "CHECKED_EVENTS", 160)
    assert fault(name) == ""


@pytest.mark.parametrize("shape", SHAPES, ids=lambda own: f"{own[0].__name__}{own[1:]}")
def test_other_shapes(shape, monkeypatch):
    monkeypatch.setitem(CASES, "other", lambda cases: shape[0](cases, *shape[1:]))
    assert fault("other") == ""
