import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.nn.batches import ENDS, TIMES, by_quadrature, fading, padded

F = th.functional
LOSSES = [F.log_likelihood, F.least_squares]
FLOATS = ("times", "baseline", "jumps", "decay", "end")


def arguments(device="cpu", **options):
    given = {**padded(**options), "end": torch.tensor(ENDS, dtype=torch.float64)}
    return {name: value.to(device) for name, value in given.items()}


def outputs(loss, given, **options):
    """The values, and the gradient in every input that has one."""
    leaves = {n: given[n].detach().requires_grad_() for n in FLOATS if n in given}
    values = loss(**{**given, **leaves}, **options)
    pulls = torch.linspace(1, 2, len(values)).to(values)
    return [x.cpu() for x in (values, *torch.autograd.grad(values, list(leaves.values()), pulls))]


@pytest.mark.slow
def test_constant_parameters_give_the_hawkes_model(device):
    decay = torch.tensor([0.7, 5.0], dtype=torch.float64)
    weights = torch.linspace(0, 0.25, 18).view(3, 3, 2)
    model = th.Hawkes(3, th.kernels.Exponential(decay), [0.3, 0.5, 0.2], weights)
    events = model.simulate(12, sequences=3)
    events = events.replace(times=(events.times * 4).floor() / 4)  # ties, and events at zero
    batch, parts = th.nn.collate(events.to(device)), [events.select(s) for s in range(3)]
    jumps = (model.adjacency.values * decay).transpose(0, 1).to(device)[batch.types]
    rates = (model.baseline.rate.to(device), jumps, decay.to(device))
    found = [loss(*batch[:2], *rates, *batch[2:]).cpu() for loss in LOSSES]
    model.to(device)
    for values, exact in zip(found, (th.Hawkes.log_likelihood, th.losses.LSE()), strict=True):
        expected = torch.stack([exact(model, part.to(device)) for part in parts]).cpu()
        assert_close(values, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("backend", ["reference", "cpu", "triton"])
@pytest.mark.parametrize("skip_first", [False, True])
def test_parameters_per_event_against_quadrature(backend, skip_first, use_backend):
    given = arguments(use_backend(backend))
    found = torch.stack([loss(**given, skip_first=skip_first) for loss in LOSSES], 1)
    for b, times in enumerate(TIMES):
        own = {name: value[b].cpu().numpy() for name, value in given.items()}
        intensity = fading(times, own["baseline"], own["jumps"], own["decay"])
        expected = by_quadrature(intensity, times, own["types"], ENDS[b], skip_first)
        assert found[b].tolist() == pytest.approx(expected, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_gradcheck_in_every_input(loss):
    given = arguments("cpu", times=[[0.1, 0.5, 1.7], [0.2], [], [0.3, 2.0]])

    def function(*values):
        return loss(**{**given, **dict(zip(FLOATS, values, strict=True))})

    leaves = [given[name].requires_grad_() for name in FLOATS]
    assert torch.autograd.gradcheck(function, leaves, nondet_tol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("num_types", "components"), [(3, 2), (4, 2), (2, 11)])
@pytest.mark.parametrize("shared", [False, True])
def test_against_the_reference(
    loss, num_types, components, shared, device, use_backend, monkeypatch
):
    if device.type == "cpu" and th.ops.backend_name(device) == "triton":
        monkeypatch.setattr("torchhawkes.ops.gpu.gaps.TILE", 8)  # ties cross the tiles
        monkeypatch.setattr("torchhawkes.ops.gpu.gaps.MAX_COLUMNS", 4)
    given = arguments(device, num_types=num_types, components=components)
    given["decay"][0, 0, 0], given["decay"][0, 4, 1] = 0.0, 1e6
    if shared:
        given.update(baseline=given["baseline"][0, 0], decay=given["decay"][:, 0])
        del given["end"]
    found = outputs(loss, given)
    use_backend("reference")
    assert_close(found, outputs(loss, given), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("backend", ["reference", "cpu", "triton"])
def test_the_padding_changes_nothing(loss, backend, use_backend):
    given = arguments(use_backend(backend))
    expected, hidden = outputs(loss, given), ~given["mask"]
    for name in ("times", "jumps", "decay"):
        given[name][hidden] = torch.nan
    given["types"][hidden], given["baseline"][:, 1:][hidden] = -100, -torch.inf
    assert_close(outputs(loss, given), expected, rtol=1e-14, atol=0)
    assert not expected[3][hidden.cpu()].any()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("size", [0, 2])
def test_a_batch_with_no_events(loss, size, device):
    given = {name: value[:size].to(device) for name, value in padded([[], []]).items()}
    rates = given["baseline"][:, 0]
    expected = -2 * rates.sum(1) if loss is F.log_likelihood else rates.square().sum(1)
    assert_close(outputs(loss, {**given, "end": rates.new_tensor(2.0)})[0], expected.cpu())
    for skip_first in (False, True):
        assert not any(x.any() for x in outputs(loss, given, skip_first=skip_first))


def test_timestamps_lose_nothing_in_float32():
    given = arguments()
    expected = outputs(F.log_likelihood, given, skip_first=True)
    given.update({name: given[name].float() for name in ("baseline", "jumps", "decay")})
    given.update({name: given[name] + 1.7e9 for name in ("times", "end")})
    found = outputs(F.log_likelihood, given, skip_first=True)
    assert found[0].dtype == torch.float32
    assert_close(found, expected, rtol=1e-4, atol=1e-4, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_bfloat16_accumulates_in_float32(loss, device, use_backend):
    length = 100 if th.ops.backend_name(device) == "triton" else 3000
    given = {n: x.to(device) for n, x in padded([[0.1 * n for n in range(length)]]).items()}
    coarse = {name: given[name].bfloat16() for name in ("baseline", "jumps", "decay")}
    with torch.autocast(device.type, torch.bfloat16):
        found = outputs(loss, {**given, **coarse})
    use_backend("reference")
    expected = outputs(loss, {**given, **{name: x.double() for name, x in coarse.items()}})
    assert_close(found[0], expected[0].float(), rtol=1e-5, atol=0)
    assert_close(found[2:], [x.bfloat16() for x in expected[2:]], rtol=0.02, atol=1e-5)


def changed(name, place, value):
    tensor = arguments()[name]
    tensor[place] = value
    return {name: tensor}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed("times", (1, 1), 0.2), r"times has the value 0.2 at \[1, 1\].*backwards"),
        (changed("times", (3, 0), -1), "times has the value -1"),
        (changed("times", (0, 2), torch.nan), "times has the value nan"),
        (changed("types", (0, 5), 3), r"types has the value 3 at \[0, 5\]"),
        (changed("mask", (3, 2), True), r"mask has the value True at \[3, 2\].*not between"),
        (changed("end", 0, 2.9), "end has the value 2.9 in row 0"),
        (changed("end", 2, -1), "end has the value -1"),
        (changed("baseline", (2, 0, 1), -1), "baseline has the value -1"),
        (changed("jumps", (1, 2, 0, 0), torch.inf), "jumps has the value inf"),
        (changed("decay", (1, 2, 0), -2), "decay has the value -2"),
        ({"times": torch.zeros(6)}, r"times has shape \[6\]. Give \[B, L\]"),
        ({"times": [[1.0]]}, "times is a list"),
        ({"types": torch.zeros(4, 5).long()}, "types has shape"),
        ({"types": torch.zeros(4, 6)}, "types has type"),
        ({"mask": torch.ones(4)}, "mask has shape"),
        ({"end": torch.ones(3)}, "end has shape"),
        ({"baseline": torch.ones(4, 6, 3)}, r"baseline has shape.*\[B, L \+ 1, D\].*L = 6"),
        ({"jumps": torch.ones(4, 6, 3)}, "jumps has shape"),
        ({"jumps": torch.ones(4, 7, 3, 2)}, "jumps has shape"),
        ({"decay": torch.ones(3)}, "decay has shape.*K = 2"),
    ],
)
def test_bad_input_names_its_argument(change, message):
    with pytest.raises(ValueError, match=message):
        F.log_likelihood(**{**arguments(), **change})


def test_signed_jumps_suit_least_squares_or_no_validation():
    given = {**arguments(), **changed("jumps", (3, 0, 0, 0), -0.01)}
    assert F.least_squares(**given).isfinite().all()
    assert F.log_likelihood(**given, validate=False).isfinite().all()


def test_an_end_is_rounded_like_the_times():
    given = padded([[0.1, 10.1]])
    given["times"] = given["times"].float()
    assert F.log_likelihood(**given, end=10.1) == F.log_likelihood(**given)


@pytest.mark.parametrize("squared", [False, True])
def test_opcheck(squared, device):
    given = {name: x.to(device) for name, x in padded([[0.5, 1.0], [0.2]]).items()}
    gaps = given["baseline"][..., 0].clone()
    rates = [given[name].requires_grad_() for name in ("baseline", "jumps", "decay")]
    inputs = (gaps.requires_grad_(), given["types"], given["mask"].sum(1), *rates)
    backward = (given["times"], gaps, *inputs)
    for op, tensors in (
        ("gap_scan", inputs),
        ("gap_scan_backward", [x.detach() for x in backward]),
    ):
        results = torch.library.opcheck(
            getattr(torch.ops.torchhawkes, op).default, (*tensors, squared)
        )
        assert set(results.values()) == {"SUCCESS"}


def test_without_validation_nothing_is_read_back():
    values = F.log_likelihood(**arguments("meta"), validate=False)
    assert (values.is_meta, values.shape) == (True, (4,))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_the_checks_part_good_values_from_bad_ones_in_every_precision(dtype):
    given, limits = padded(), torch.finfo(dtype)
    given["jumps"] = given["jumps"].to(dtype)
    for value in (-0.0, 0.0, limits.max):
        given["jumps"][0, 1, 2, 0] = value
        th.functional.log_likelihood(**given)
    for value in (-limits.tiny, torch.inf, -torch.inf, torch.nan, -torch.nan):
        given["jumps"][0, 1, 2, 0] = value
        with pytest.raises(ValueError, match=r"jumps has .* at \[0, 1, 2, 0\]"):
            th.functional.log_likelihood(**given)
