"""Every test on the interpreter runs under `races.check`. This shows that it can fail."""

import pytest
import torch

triton = pytest.importorskip("triton")
tl = triton.language


@triton.jit
def careless(values, FAULT: tl.constexpr):
    own = values + tl.program_id(0)
    if FAULT == 0:
        tl.store(values, 1.0)
    elif FAULT == 1:
        tl.store(own, tl.load(values))
    elif FAULT == 2:
        tl.atomic_add(own, tl.load(values))
    else:
        tl.store(own + 1, 1.0)


@pytest.mark.skipif(torch.cuda.is_available(), reason="the check needs the interpreter")
@pytest.mark.parametrize(
    ("fault", "message"), list(enumerate(["twice", "reads", "sum", "outside"]))
)
def test_each_fault_is_found(fault, message, use_backend):
    use_backend("triton")
    with pytest.raises(AssertionError, match=message):
        careless[(2,)](torch.zeros(3)[:2], fault)
