import html.parser
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import stats

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.analysis.diagnostics.verdict import verdict
from torchhawkes.analysis.report import estimates

NAMES = ["<script>alert(1)</script>", "=1+1", r"$\frac{ 名 &amp; {{7*7}}"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    events = th.Hawkes(3, None, 0.5, 0.2).simulate(500)
    events = events.replace(type_names=NAMES, unit="day", origin=datetime(2024, 3, 1, tzinfo=UTC))
    result = th.fit(th.Hawkes(3), events)
    errors = th.standard_errors(result.model, events)
    assert th.report(result, events, tmp_path / "page", errors).grade == "fits"
    page = Page(tmp_path / "page")
    assert "script" not in page.tags
    assert {*NAMES, "per day"} <= set(page.texts)
    assert "from 2024-03-01 00:00:00 UTC" in "".join(page.texts)
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 6
    with pytest.raises(ValueError, match="overwrite=True"):
        th.report(result, events, tmp_path / "page")


@pytest.mark.slow
@pytest.mark.parametrize(("types", "end", "sequences"), [(2, 100, 1), (40, 20, 1), (2, 3, 30)])
def test_pvalues_are_uniform_under_the_truth(types, end, sequences):
    truth = th.Hawkes(types, None, 0.2, 0.5 / types)
    tests = [
        th.goodness_of_fit(truth, truth.simulate(end, seed, sequences=sequences))
        for seed in range(200)
    ]
    for name in ("pvalue", "independence_pvalue"):
        assert stats.kstest([getattr(test, name) for test in tests], "uniform").pvalue > 0.001
    assert np.mean([test.pvalues.numpy() < 0.05 for test in tests]) == pytest.approx(0.05, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "tick", "advice"),
    [
        ({"kernel": kernels.Gaussian(2.0, 0.1), "baseline": 0.1}, 0, "kernel=gamma"),
        (
            {
                "baseline": th.baselines.Piecewise([5000], rate=[0.1, 1]),
                "kernel": kernels.Exponential(20.0),
            },
            0,
            "baseline=piecewise",
        ),
        ({}, 1, "trainer=auto"),
    ],
)
def test_a_wrong_model_is_rejected_with_the_right_advice(parts, tick, advice):
    events = th.Hawkes(1, **{"baseline": 0.5, "adjacency": 0.6, **parts}).simulate(1e4)
    events = events.replace(times=events.times.floor()) if tick else events
    judged = verdict(th.trainers.LBFGS().run(th.Hawkes(1), events).model, events)
    assert judged.grade == "fails"
    assert advice in " ".join(judged.advice)
    assert "renewal" not in judged.summary


def test_the_type_at_fault_is_named():
    events = th.Hawkes(2, None, 1.0, [[0, 0], [0, 0.7]]).simulate(1000)
    judged = verdict(th.Hawkes(2, None, events.counts / 1000, 0.0), events)
    assert judged.test.pvalues[1] < 1e-6 < 0.01 < judged.test.pvalues[0]
    assert "1 of the 2 types: '1'" in judged.summary


def test_plots_draw_the_models_own_numbers():
    model = th.Hawkes(2, kernels.Exponential(2.0), 0.5, [[0, 0], [0.6, 0]])
    events, new = model.simulate(50), th.plots.new_axes
    lags, values = th.plots.kernels(model, new()).lines[0].get_data()
    np.testing.assert_allclose(values, 1.2 * np.exp(-2 * lags))
    assert th.plots.branching_matrix(model, new()).images[0].get_array().tolist() == [
        [0, 0],
        [0.6, 0],
    ]
    times, rates = th.plots.intensity(model, events, new()).lines[2].get_data()
    np.testing.assert_allclose(rates, model.intensity(events, times)[:, 1].detach())
    ahead = th.forecast(model, events, 100)
    assert th.plots.forecast(ahead, new(), "0").lines[0].get_ydata()[-1] == ahead.quantile(0.5)[0]


def test_criteria_and_the_held_out_likelihood():
    truth = th.Hawkes(1, None, 0.5, 0.6)
    events = truth.simulate(2000)
    found = th.information_criteria(truth, events)
    assert found.aic == pytest.approx(6 - 2 * truth(events).item())
    assert found.bic - found.aic == pytest.approx(3 * np.log(len(events)) - 6)
    poisson = th.Hawkes(1, adjacency=th.adjacency.Dense(mask=[[0]]))
    assert th.held_out_likelihood(th.Hawkes(1), events) > th.held_out_likelihood(poisson, events)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "end", "sequences"),
    [
        ({"link": "relu", "adjacency": [[0.2, -0.3], [0.3, 0]]}, 50, 1),
        ({"space": th.space.Gaussian(region=(0, 5, 0, 5))}, 50, 1),
        ({"kernel": kernels.RKHS(2.0, 5), "impact": th.marks.RKHS("m", 0, 1, 2)}, 50, 1),
        ({"kernel": kernels.Gamma(0.7, 1.0, per_pair=True), "adjacency": 0.0}, 3, 9),
        ({"kernel": kernels.PowerLaw(0.01, 1.1), "adjacency": 0.6, "baseline": 0.1}, 20, 1),
    ],
)
def test_any_model_gets_a_page(parts, end, sequences, tmp_path):
    model = th.Hawkes(2, **{"baseline": 0.5, "adjacency": 0.2, **parts})
    judged = th.report(model, model.simulate(end, sequences=sequences), tmp_path / "page")
    assert judged.grade in ("fits", "unsure")
    assert "nan" not in " ".join(Page(tmp_path / "page").texts).split()


def test_cascades_get_their_final_sizes(tmp_path):
    model = th.Hawkes(1, baseline=th.baselines.Zero(), adjacency=0.6)
    events = model.simulate(1.5, sequences=40)
    th.report(model, events, path := tmp_path / "report.html")
    texts, largest = Page(path).texts, int(events.offsets.diff().argmax())
    first = texts.index("80% interval") + 2
    seen, mean = events.offsets.diff()[largest], th.final_size(model, events).mean[largest]
    assert texts[first : first + 3] == [str(largest), str(int(seen)), f"{mean:.1f}"]


def test_states_go_by_their_values():
    model = th.Hawkes(1, adjacency=th.adjacency.ByState("spread", [1, 2.5], [[[0.1, 0.7]]]))
    found = {row.parameter: row.estimate for row in estimates.rows(model, 10)}
    assert found["adjacency.weights [spread from 2.5]"] == "0.7"
