"""What every differentiable op must satisfy, on every fused backend."""

import pytest
import torch
from torch.testing import assert_close

from tests.examples import awkward_events, random_model
from torchhawkes import ops
from torchhawkes.models.responses import edges, pairs_of
from torchhawkes.ops import Queries

FORMULAS = ["density", "survival", "overlap"]
CASES = [
    *(f"scan/{decays}" for decays in ("shared", "source", "pair")),
    *(f"log/{decays}" for decays in ("shared", "pair")),
    *(
        f"{op}/{kernel}/{form}"
        for op, kernel, forms in [
            ("window", "gaussian", FORMULAS),
            ("window", "exponential-pairs", ["density"]),
            ("sources", "exponential", ["survival"]),
            ("sampled", "exponential", FORMULAS),
            ("sampled", "gaussian-pairs", FORMULAS),
        ]
        for form in forms
    ),
]


def build(case, device, size=8, num_types=2):
    """The op as a function of its differentiable inputs, and values for those."""
    op, *rest = case.split("/")
    events = awkward_events(num_types, size).to(device)
    generator = torch.Generator().manual_seed(0)

    def leaves(*tensors):
        return tuple(t.detach().contiguous().to(device).requires_grad_() for t in tensors)

    if op in ("scan", "log"):
        d = num_types
        rows = {"shared": (1, 1), "source": (1, d), "pair": (d, d)}[rest[0]]
        shapes = [(d,), (d, d, 2), (*rows, 2)][op == "scan" :]
        inputs = (0.2 + torch.rand(s, generator=generator, dtype=torch.float64) for s in shapes)
        function = ops.exp_scan if op == "scan" else ops.exp_scan_log_sum
        return lambda *x: function(events, *x), leaves(*inputs)

    model = random_model(rest[0], num_types, components=1 + ("pairs" not in rest[0]))
    response = model.response()
    form = getattr(response, rest[1])
    terms = form(model.baseline.rate) if rest[1] == "survival" else form()
    index = torch.arange(len(events), device=device)
    rows = events.types * (rest[1] != "survival")
    queries = (
        edges(events)
        if op == "sources"
        else Queries(events.times, rows, events.sequence_ids, index)
    )
    pairs = pairs_of(events, index, events.offsets[events.sequence_ids])._replace(rows=rows)

    def function(*inputs):
        chosen = ops.Terms(terms.formula, *inputs)
        if op == "sampled":
            return ops.sampled_sum(chosen, pairs)
        return ops.window_sum(chosen, events, queries, response.window.to(device), op == "sources")

    return function, leaves(terms.weights, terms.parameters)


def outputs(function, inputs):
    value = function(*inputs)
    pull = torch.linspace(-1, 2, value.numel()).view_as(value).to(value)
    return [x.cpu() for x in (value, *torch.autograd.grad(value, inputs, pull))]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("num_types", [1, 3])
def test_values_and_gradients_match_the_reference(case, num_types, device, use_backend):
    fused = outputs(*build(case, device, 21, num_types))
    expected = outputs(*build(case, use_backend("reference"), 21, num_types))
    assert expected[0].abs().sum() > 0
    assert_close(fused, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_gradcheck(case, device, request):
    is_slow = "triton" in request.node.name  # one random direction, in the interpreter
    assert torch.autograd.gradcheck(*build(case, device), fast_mode=is_slow, nondet_tol=1e-12)


class Recorder(torch.utils._python_dispatch.TorchDispatchMode):
    """Collects the calls that reach our registered ops."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        if op.namespace == "torchhawkes":
            self.calls.append((op, arguments))
        return op(*arguments, **(options or {}))


@pytest.mark.parametrize(
    "case",
    [
        "scan/pair",
        "log/shared",
        "window/gaussian/overlap",
        "sources/exponential/survival",
        "sampled/gaussian-pairs/density",
    ],
)
def test_opcheck_forward_and_backward(case, device):
    with Recorder() as recorder:
        outputs(*build(case, device, size=3))
    assert len(recorder.calls) == (1 if case.startswith("log") else 2)
    for op, arguments in recorder.calls:
        if "backward" in op.name():
            arguments = tuple(x.detach() if torch.is_tensor(x) else x for x in arguments)
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("case", ["scan/shared", "log/shared", "window/gaussian/density"])
def test_second_derivatives_are_refused_rather_than_wrong(case):
    function, inputs = build(case, "cpu")

    def second_derivative():
        first = torch.autograd.grad(function(*inputs).sum(), inputs[-1], create_graph=True)[0]
        return torch.autograd.grad(first.sum(), inputs[-1])

    with pytest.raises(RuntimeError, match=r"first derivatives only|no autograd formula"):
        second_derivative()


@pytest.mark.parametrize("case", ["scan/shared", "window/gaussian/density"])
def test_wrong_shapes_are_refused(case):
    function, (weights, other) = build(case, "cpu")
    with pytest.raises(ValueError, match="weights"):
        function(weights[:, :1], other)
