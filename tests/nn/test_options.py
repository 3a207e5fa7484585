"""Every option of the head: against quadrature, in chunks, compiled and in several processes."""

import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchhawkes as th
from tests.nn.batches import ENDS, ON_A_GRID, TIMES, fading, padded
from tests.nn.test_head import gradients
from tests.nn.test_layouts import on_the_left
from tests.ops import interpreter

pytestmark = ON_A_GRID
OPTIONS = {
    "plain": {},
    "bins": {"bins": 8},
    "pooled": {"bins": 8, "pooled": True},
    "factored": {"factored": True},
    "resolution": {"resolution": 0.1},
    "marks": {"marks": 2},
    "all but resolution": {"bins": 8, "factored": True, "marks": 2},
    "all": {"bins": 8, "factored": True, "marks": 2, "resolution": 0.1, "pooled": True},
    "bins and resolution": {"bins": 8, "resolution": 0.1},
}
every_option = pytest.mark.parametrize("name", OPTIONS)


def case(name, device="cpu"):
    """A head with random weights, its first five arguments, and its marks as keywords."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        head = th.nn.HawkesHead(5, 3, delays=2, **OPTIONS[name]).double()
        with torch.no_grad():
            for own in head.parameters():
                own += 0.2 * torch.randn_like(own)
        hidden, marks = torch.randn(4, 6, 5).double(), torch.randn(4, 6, 2).double()
    given = padded()
    batch = (
        hidden,
        given["times"],
        given["types"],
        given["mask"],
        torch.tensor(ENDS, dtype=torch.float64),
    )
    named = {"marks": marks.to(device)} if head.marks else {}
    return head.to(device), [x.to(device) for x in batch], named


@torch.no_grad()
def defined(head, hidden, b):
    """``rates(lag, gap)``, ``[D]``, by the formula in the manual; and the lags where it jumps."""
    baseline, jumps, decay, masses, centres, widths = (x[b].numpy() for x in head.emit(hidden))
    edges, heights = (x.numpy() for x in head.histograms()) if head.bins else ([], None)
    scanned, opens = fading(TIMES[b], baseline, jumps, decay), [0.0, *TIMES[b]]

    def rates(lag, gap):
        total = scanned(opens[gap] + lag, gap)
        if gap:
            curves = stats.lognorm.pdf(lag, widths[gap - 1], 0, np.exp(centres[gap - 1]))
            if head.bins:
                curves = [*curves, *heights[:, (edges <= lag).sum() - 1] / (lag + edges[4])]
            total = total + masses[gap - 1] @ curves
        if not head.factored:
            return total
        before = hidden[b, gap - 1] if gap else head.first_hidden
        return total * special.softmax(head.classifier(before).detach().numpy())

    return rates, edges


def integral(rates, edges, gap, low, high):
    ends = [low, *(x for x in edges if low < x < high), high]
    pieces = (
        integrate.quad_vec(lambda lag: rates(lag, gap), *both, epsabs=1e-11)[0]
        for both in itertools.pairwise(ends)
    )
    return sum(pieces) if high > low else np.zeros(3)


def by_quadrature(head, hidden, types):
    time, kind, tick = *np.zeros((2, 4, 7)), head.resolution
    for b, own in enumerate(TIMES):
        rates, edges = defined(head, hidden, b)
        gaps = np.diff([0.0, *own, ENDS[b]]).round(6)
        for n, gap in enumerate(gaps[:-1]):
            low = max(0, gap - tick / 2) if tick else gap
            if tick:
                seen = integral(rates, edges, n, low, gap + tick / 2)
                chance = -np.expm1(-seen.sum())
            else:  # events with equal times all see the intensity just before the first of them
                first = own.index(own[n])
                seen = rates(gaps[first], first)
                chance = seen.sum()
            time[b, n] = integral(rates, edges, n, 0, low).sum() - np.log(chance)
            kind[b, n] = -np.log(seen[types[b, n]] / seen.sum())
        last = gaps[-1] + tick / 2 if tick and gaps[-1] else gaps[-1]
        time[b, len(own)] = integral(rates, edges, len(own), 0, last).sum()
    return torch.from_numpy(np.stack([time, kind]))


@every_option
def test_each_term_against_quadrature(name, device):
    head, given, named = case(name, device)
    plain, (hidden, _, types, *_), _ = case(name)
    terms = head.terms(*given, **named)
    expected = by_quadrature(plain, hidden, types).to(device)
    assert_close(torch.stack(terms[:2]), expected, rtol=0, atol=1e-6)
    assert_close(head(*given, reduction="none", **named), sum(terms))
    assert_close(head.log_likelihood(*given, **named), -sum(terms).sum(1))


@every_option
def test_the_loss_the_next_events_law_and_the_intensity_agree_on_ties(name):
    """In the release, each of the three had its own value at a gap of zero."""
    head, (hidden, times, types, mask, end), named = case(name)
    terms, laws = (
        head.terms(hidden, times, types, mask, end, **named),
        head.next_event(hidden, times, mask),
    )
    follows = mask[:, 1:]
    gaps, laws = times.diff()[follows], laws.take((slice(None), slice(-1))).take(follows)
    assert (gaps == 0).sum() == 3
    losses = (terms.time + terms.type)[:, 1:-1][follows]
    assert_close(laws.log_prob(gaps, types[:, 1:][follows]), -losses)
    if head.resolution:
        ends = torch.stack([(gaps - 0.05).clamp(min=0), gaps + 0.05], 1)
        assert_close(-laws.survival(ends).diff()[:, 0], (-terms.time[:, 1:-1][follows]).exp())
        return
    seen = head.intensity(hidden, times, times, mask)[:, 1:][follows]
    assert_close(laws.intensity(gaps[:, None])[:, 0], seen)
    own = seen.gather(1, types[:, 1:][follows][:, None])
    assert_close((laws.compensator(gaps[:, None]) - own.log())[:, 0], losses)


@pytest.mark.parametrize("name", ["resolution", "all"])
def test_the_probabilities_of_all_intervals_and_types_add_up_to_one(name):
    head, (hidden, times, _, mask, _), _ = case(name)
    law = head.next_event(hidden, times, mask).take((torch.zeros(900).long(), 2))
    chances = law.log_prob(0.1 * (torch.arange(900).double() // 3), torch.arange(900) % 3).exp()
    beyond = law.take(0).survival([29.95])
    assert (chances.sum() + beyond).item() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("name", ["bins", "all but resolution"])
def test_predictions_against_quadrature(name):
    head, (hidden, times, _, mask, _), _ = case(name)
    law, (rates, edges) = (
        head.next_event(hidden, times, mask).take((0, 4)),
        defined(head, hidden, 0),
    )

    def slopes(lag, state, high):  # of the survival, the mean gap and each type's probability
        own = state[0] * rates(np.clip(lag, 1e-15, high - 1e-12), 5)
        return [-own.sum(), state[0], *own]

    state = [1, 0, 0, 0, 0]
    for both in itertools.pairwise([*edges, 500]):
        options = {"args": both[1:], "rtol": 1e-9, "atol": 1e-12}
        state = integrate.solve_ivp(slopes, both, state, "DOP853", **options).y[:, -1]
    assert law.mean_gap().item() == pytest.approx(state[1], rel=1e-5)
    assert law.type_probabilities().tolist() == pytest.approx(state[2:], abs=1e-5)
    assert law.survival(law.gap_quantile(0.3)[None]).item() == pytest.approx(0.7)


@pytest.mark.parametrize("after", [0.0, 0.35])
@pytest.mark.parametrize("name", ["bins", "all but resolution", "all", "bins and resolution"])
@torch.no_grad()
def test_samples_follow_the_law_that_is_scored(name, after):
    head, (hidden, times, _, mask, _), _ = case(name)
    laws = head.next_event(hidden, times, mask)
    gaps, types = laws.take((0, 4)).sample(40_000, seed=0, after=after)
    step = head.resolution or 1e-4
    grid = step * (torch.arange(round(1.55 / step)).double() + (0 if head.resolution else 0.5))
    many = laws.take((torch.zeros(len(grid)).long(), 4))
    chances = (
        torch.stack([many.log_prob(grid, d).exp() for d in range(3)], 1)
        * (grid > after - 1e-9)[:, None]
    )
    chances = chances * (1 if head.resolution else step) / laws.take((0, 4)).survival([after])
    ends = torch.tensor([0.05, 0.15, 0.35, 0.45, 0.75, 1.05, 1.45]).double()
    cells = (
        torch.zeros(8, 3).double().index_add_(0, torch.bucketize(grid, ends), chances)[:7].flatten()
    )
    counts = (3 * torch.bucketize(gaps, ends) + types).bincount(minlength=24)
    assert not counts[:21][cells == 0].any()
    observed = [*counts[:21][cells > 0], counts[21:].sum()]
    expected = 40_000 * torch.cat([cells[cells > 0], 1 - cells.sum()[None]])
    assert stats.chisquare(observed, expected).pvalue > 0.001
    if head.resolution:
        assert_close(gaps / 0.1, (gaps / 0.1).round())


@every_option
def test_no_term_sees_its_own_hidden_state_or_anything_later(name):
    head, (hidden, times, types, mask, end), named = case(name)
    first = head.terms(hidden, times, types, mask, end + 1, **named)
    for n in range(6):
        other, later, kinds = hidden.clone(), times.clone(), types.clone()
        other[:, n:] += 3
        later[:, n + 1 :], kinds[:, n + 1 :] = later[:, n + 1 :] + 1, (kinds[:, n + 1 :] + 1) % 3
        marks = {key: x + (torch.arange(6) > n)[:, None] for key, x in named.items()}
        second = head.terms(other, later, kinds, mask, end + 1, **marks)
        assert_close(*(torch.stack(x)[..., : n + 1] for x in (first, second)), rtol=0, atol=1e-14)
        assert not torch.equal(first.time[0, n + 1 :], second.time[0, n + 1 :])


def in_chunks(head, given, named, size, skip_first=False, validate=True):
    state, total = None, 0
    for first in range(0, 6, size):
        cut = slice(first, first + size)
        options = {key: x[:, cut] for key, x in named.items()} | {
            "reduction": "none",
            "state": state,
        }
        end = given[4] if first + size >= 6 else None
        own = (*(x[:, cut] for x in given[:4]), end, skip_first, validate)
        losses, state = head(*own, return_state=True, **options)
        total = total + losses.sum(1)
    return total


@every_option
@pytest.mark.parametrize("skip_first", [False, True])
def test_chunks_and_other_paddings_give_the_same_loss_and_gradients(name, skip_first):
    head, given, named = case(name)
    whole = gradients(lambda: head(*given, skip_first, reduction="sum", **named), head)
    for size in (1, 4):
        assert_close(gradients(in_chunks(head, given, named, size, skip_first).sum, head), whole)
    mask, options = given[3], {"end": given[4], "skip_first": skip_first, "reduction": "sum"}
    for own in (*given[:2], *named.values()):
        own[~mask] = torch.nan
    left = head(
        *map(on_the_left, given[:4]), **options, **{n: on_the_left(x) for n, x in named.items()}
    )
    assert_close(gradients(lambda: left, head), whole)
    options |= {"lengths": mask.sum(1), **{n: x[mask] for n, x in named.items()}}
    assert_close(head(*(x[mask] for x in given[:3]), **options), whole[0])


@every_option
def test_windows_of_time_add_up(name):
    head, (hidden, times, types, mask, _), named = case(name)
    state, total = None, 0
    for low, high in ((-1, 0.2), (0.2, 0.65), (0.65, 0.8), (0.8, 5.0)):
        inside = mask & (times > low) & (times <= high)
        options = {"reduction": "sum", "state": state, "return_state": True, **named}
        loss, state = head(hidden, times, types, inside, high, **options)
        total = total + loss
    assert_close(total, head(hidden, times, types, mask, 5.0, reduction="sum", **named))


@every_option
def test_gradcheck(name, device):
    head, given, named = case(name, device)
    shapes = {key: own.shape for key, own in head.named_parameters()}

    def losses(hidden, weights):
        parts = weights.split([shape.numel() for shape in shapes.values()])
        own = {key: part.view(shapes[key]) for key, part in zip(shapes, parts, strict=True)}
        options = {"reduction": "none", **named}
        return torch.func.functional_call(head, own, (hidden, *given[1:]), options)

    weights = torch.nn.utils.parameters_to_vector(head.parameters()).detach()
    leaves = (given[0].requires_grad_(), weights.requires_grad_())
    tolerances = {"atol": 1e-8, "rtol": 1e-6, "nondet_tol": 1e-9}
    assert torch.autograd.gradcheck(losses, leaves, fast_mode=True, **tolerances)


def step(head, given, named):
    terms = head.terms(*given, **named)
    return in_chunks(head, given, named, 3, True).sum() + terms.type.square().sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "backend"),
    [("all but resolution", "triton"), ("all", "cpu"), ("bins and resolution", "cpu")],
)
def test_it_compiles_whole_and_bears_autocast(name, backend, use_backend):
    head, given, named = case(name, device := use_backend(backend))
    head.float()
    expected = gradients(step, head, head, given, named)
    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    assert_close(gradients(compiled, head, head, given, named), expected, rtol=1e-4, atol=1e-4)
    with torch.autocast(device.type, torch.bfloat16):
        found = gradients(step, head, head, given, named)
    assert found[0].dtype == torch.float32
    assert_close(found, expected, rtol=0.05, atol=0.3)
    torch.compiler.reset()


@every_option
def test_without_its_checks_nothing_is_read_from_the_device(name):
    assert in_chunks(*case(name, "meta"), 3, validate=False).is_meta


def _one_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/ranks", rank=rank, world_size=2)
    found = []
    for backend, name in itertools.product(("cpu", "triton"), OPTIONS):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TORCHHAWKES_BACKEND", backend)
            patch.setenv("TRITON_INTERPRET", "1")
            interpreter.hasten(patch.setattr)
            head, given, named = case(name)
            parallel = torch.nn.parallel.DistributedDataParallel(head)
            for _ in range(2):  # the second step would fail if the first left a parameter unused
                head.zero_grad()
                own = {key: x[rank::2] for key, x in named.items()}
                options = {"reduction": "sum", "return_state": True, **own}
                parallel(*(x[rank::2] for x in given), True, **options)[0].backward()
        found.append([p.grad for p in head.parameters()])
    torch.save(found, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(_one_rank, (tmp_path,), nprocs=2)
    expected = []
    for head, given, named in map(case, OPTIONS):
        loss = head(*given, True, reduction="sum", **named) / 2
        expected.append(list(torch.autograd.grad(loss, list(head.parameters()))))
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), 2 * expected)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"resolution": 0.1, "bins": 16}])
def test_a_factored_head_makes_nothing_larger_than_its_logits(options):
    sizes = []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **kwargs or {})
            sizes.extend(x.numel() for x in tree_leaves(result) if torch.is_tensor(x))
            return result

    head, (hidden, *batch) = th.nn.HawkesHead(5, 2000, factored=True, **options), case("plain")[1]
    with Sizes():
        loss, state = head(hidden, *batch, return_state=True)
        loss.backward()
        state.law.sample(seed=0), head.next_event(hidden, *batch[:3:2]).type_probabilities()
    assert max(sizes) == 4 * 7 * 2000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 0}, "resolution=0 must be positive"),
        ({"bins": 3}, "bins=3 must be a whole number of at least 8"),
        ({"bins": 1e9}, "past the limit"),
        ({"factored": "yes"}, "factored='yes'"),
        ({"marks": -1}, "marks=-1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        th.nn.HawkesHead(4, 2, **options)


def test_tiles_of_logits_change_nothing(monkeypatch):
    head, batch, _ = case("factored")
    whole = head(*batch, reduction="none")
    monkeypatch.setattr("torchhawkes.nn.head.chunks.LOGITS_AT_ONCE", 15)
    monkeypatch.setattr("torchhawkes.nn.head.chunks.LEAST_ROWS", 1)
    assert_close(head(*batch, reduction="none"), whole)


def test_pooled_weights_reach_one_type_or_one_source():
    head, (hidden, *_), _ = case("pooled")

    def moved(weights, row):
        """``[D, sources]``, True where a change in that row of the weights changes the output."""
        sides = []
        for _ in range(2):
            baseline, jumps, _, masses = head.emit(hidden)[:4]
            sides.append(torch.cat([baseline[0, 1, :, None], jumps[0, 0], masses[0, 0]], 1))
            weights.data[row] += 1
        return sides[0] != sides[1]

    assert moved(head.pooling.by_type, 1).float().mean(1).tolist() == [0, 1, 0]
    assert moved(head.pooling.by_source, 4).float().mean(0).tolist() == [0] * 4 + [1] + [0] * 4


def test_a_law_still_unpacks_as_in_the_release():
    weights, decay, centres, widths = law = th.nn.HawkesHead(4, 2).first_event()
    assert law[1] is decay
    assert_close(th.nn.NextEvent(weights, decay, centres, widths).mean_gap(), law.mean_gap())
    assert (len(law), law._replace(decay=2 * law.decay).decay.equal(2 * law.decay)) == (4, True)
    assert_close(th.nn.NextEvent(**law._asdict()).intensity([0, 1]), law.intensity([0, 1]))
