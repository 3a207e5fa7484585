"""What every differentiable op must satisfy, on every fused backend."""

import pytest
import torch
from torch.testing import assert_close

from tests.examples import awkward_events, random_model
from torchhawkes import ops
from torchhawkes.models.responses.scan import edges
from torchhawkes.models.responses.window import pairs_of
from torchhawkes.models.space.gaussian import round_bell
from torchhawkes.models.space.power_law import round_tail
from torchhawkes.models.space.rkhs import ring
from torchhawkes.ops import Queries
from torchhawkes.ops.formulas import constant, fading

FORMULAS = ["density", "survival", "overlap"]
CASES = [
    *(f"scan/{decays}" for decays in ("shared", "source", "pair")),
    *(f"strong/{decays}" for decays in ("shared", "source", "pair")),
    "factors/plain",
    "factors/strong",
    "tree/plain",
    "edges/plain",
    "edges/strong",
    *(f"log/{decays}" for decays in ("shared", "pair")),
    *(f"likelihood/{decays}" for decays in ("shared", "source", "pair")),
    *(
        f"{op}/{kernel}/{form}"
        for op, kernel, forms in [
            ("window", "gaussian", FORMULAS),
            ("window", "exponential-pairs", ["density"]),
            ("window", "custom", ["density"]),
            ("window", "histogram", ["density"]),
            ("marked", "gaussian", ["density"]),
            ("shared", "gaussian", ["density"]),
            ("bell", "custom", ["density"]),
            ("ring", "gaussian", ["density"]),
            ("tail", "cutoff-pairs", ["density"]),
            ("sampled", "histogram", ["survival"]),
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

    def random(*size):
        return 0.2 + torch.rand(size, generator=generator, dtype=torch.float64)

    strengths = [random(len(events))] * (rest[0] == "strong")
    if op == "factors":
        inputs = (random(num_types, 3, 2), random(num_types, 3, 2), random(1, 1, 2), *strengths)

        def scan(weights, senders, decay, strengths=None):
            return ops.exp_scan(events, weights, decay, strengths, senders)

        return scan, leaves(*inputs)
    if op == "tree":
        queries, spots = Queries.of(events), random(len(events), 2).to(device)

        def boxes(by_event, decay):
            sources = ops.Sources(round_tail, by_event, spots, spots)
            return ops.tree_sum(tree, events, queries, sources, decay)

        tree = ops.Tree.of(events, queries, ops.Sources(round_tail, None, spots, spots), 2.0)
        return boxes, leaves(random(len(events), 3), random(3).cumsum(0))
    if op == "edges":
        targets, sources = torch.ones(num_types, num_types).tril().nonzero().to(device).unbind(1)
        pointers = torch.searchsorted(targets.contiguous(), torch.arange(num_types + 1).to(targets))
        inputs = (random(len(sources)), random(), *strengths)
        return lambda *x: ops.edge_scan(events, ops.Edges(pointers, sources), *x), leaves(*inputs)
    if op in ("scan", "strong", "log", "likelihood"):
        d = num_types
        rows = {"shared": (1, 1), "source": (1, d), "pair": (d, d)}[rest[0]]
        shapes = (
            [(d,)] * (op[0] == "l") + [(d, d, 2), (*rows, 2)] + [(len(events),)] * (op == "strong")
        )
        inputs = (random(*shape) for shape in shapes)
        logs = {"log": ops.exp_scan_log_sum, "likelihood": ops.exp_log_likelihood}
        function = logs.get(op, ops.exp_scan)
        return lambda *x: function(events, *x), leaves(*inputs)

    model = random_model(rest[0], num_types, components=1 + ("pairs" not in rest[0]))
    response = model.response(events.to("cpu"))
    (terms,) = {
        "density": response.density,
        "survival": lambda: response.survival(model.baseline.rate),
        "overlap": lambda: response.overlap,
    }[rest[1]]()
    knots = None if terms.knots is None else terms.knots.to(device)
    factor, count = {
        "marked": (constant, 1),
        "shared": (fading, 1),
        "bell": (round_bell, 2),
        "tail": (round_tail, 3),
        "ring": (ring, 4),
    }.get(op, (None, 0))
    spots = [random(len(events), 2).to(device) for _ in range(2 * (count > 1))]
    spots += [random(len(events), 1).to(device)] * (op == "shared")
    index = torch.arange(len(events), device=device)
    rows = events.types * (rest[1] != "survival")
    queries = (
        edges(events)
        if op == "sources"
        else Queries(events.times, rows, events.sequence_ids, index)
    )
    pairs = pairs_of(events, index, events.offsets[events.sequence_ids])._replace(rows=rows)

    def function(weights, parameters, by_event=None):
        chosen = ops.Terms(terms.formula, weights, parameters, knots)
        if op == "sampled":
            return ops.sampled_sum(chosen, pairs)
        sources = factor and ops.Sources(factor, by_event, *spots)
        window = response.window.to(device)
        return ops.window_sum(chosen, events, queries, window, sources, op == "sources")

    by_event = [random(1 if op == "shared" else len(events), count)] if count else []
    return function, leaves(terms.weights, terms.parameters, *by_event)


def outputs(function, inputs):
    value = function(*inputs)
    pull = torch.linspace(-1, 2, value.numel()).view_as(value).to(value)
    return [x.cpu() for x in (value, *torch.autograd.grad(value, inputs, pull))]


@pytest.mark.quick
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("num_types", [1, 3])
def test_values_and_gradients_match_the_reference(case, num_types, device, use_backend):
    fused = outputs(*build(case, device, 21, num_types))
    expected = outputs(*build(case, use_backend("reference"), 21, num_types))
    assert expected[0].abs().sum() > 0
    assert_close(fused, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_gradcheck(case):
    """Triton's gradients are the reference's, and so are these."""
    is_large = "custom" in case  # so one random direction must do
    assert torch.autograd.gradcheck(*build(case, "cpu"), fast_mode=is_large, nondet_tol=1e-12)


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
        "strong/source",
        "log/shared",
        "likelihood/shared",
        "factors/plain",
        "edges/plain",
        "bell/custom/density",
        "window/gaussian/overlap",
        "sources/exponential/survival",
        "sampled/gaussian-pairs/density",
    ],
)
def test_opcheck_forward_and_backward(case, device):
    with Recorder() as recorder:
        outputs(*build(case, device, size=3))
    assert len(recorder.calls) == {
        "log": 1,
        "likelihood": 1,
        "strong": 3,
        "factors": 3,
        "edges": 4,
    }.get(case.split("/")[0], 2)
    for op, arguments in recorder.calls:
        is_forward = "backward" not in op.name()
        leaves = tuple(
            x.detach().requires_grad_(x.requires_grad and is_forward) if torch.is_tensor(x) else x
            for x in arguments
        )
        assert set(torch.library.opcheck(op, leaves).values()) == {"SUCCESS"}


@pytest.mark.parametrize("case", ["scan/shared", "log/shared", "window/gaussian/density"])
def test_second_derivatives_are_refused_rather_than_wrong(case):
    function, inputs = build(case, "cpu")

    def second_derivative():
        first = torch.autograd.grad(function(*inputs).sum(), inputs[-1], create_graph=True)[0]
        return torch.autograd.grad(first.sum(), inputs[-1])

    with pytest.raises(RuntimeError, match="first derivatives only"):
        second_derivative()


@pytest.mark.parametrize("case", ["scan/shared", "window/gaussian/density"])
def test_wrong_shapes_are_refused(case):
    function, (weights, other) = build(case, "cpu")
    with pytest.raises(ValueError, match="weights"):
        function(weights[:, :1], other)
