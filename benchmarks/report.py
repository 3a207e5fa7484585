"""Which cases run, and the tables that they make."""

import argparse
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from benchmarks import (
    audit,
    defaults,
    dispatch,
    drifts,
    earthquakes,
    fields,
    gap_laws,
    incomplete,
    intervals,
    kernels,
    networks,
    neural,
    newton,
    online,
    parts,
    peers,
    records,
    sampling,
    scaling,
    sequences,
    shapeless,
    trust,
    truths,
    waits,
)

TRUTHS = ("Gauss1D", "Exp2D")
SAMPLED = ("StratifiedLSE", "StratifiedNLL")
ETAS = [
    *(("temporal", size) for size in (1226, 12_259, 1e5)),
    ("temporal, cutoff", 12_259),
    ("space-time, cutoff", 12_259),
    ("space-time", 5000),
]
JACINTO = [
    *(("Tapered", name, earthquakes.VALIDATION) for name in ("Uniform", "Smoothed")),
    *((name, "Cross-validated", earthquakes.VALIDATION) for name in earthquakes.KERNELS),
    ("Two power laws", "Cross-validated", earthquakes.TEST),
    ("Power law and exponential", "Cross-validated", earthquakes.TEST),
    ("Tapered", "Uniform", None),
    ("Two power laws", "Cross-validated", None),
]


def sections(size: float, data: Path, device: str) -> dict[str, list[tuple[Any, ...]]]:
    fits = [("intensify", 1), ("hawkes-rs", 1), ("tick", 10), ("tick", 100)]
    return {
        "likelihood": [(peers.likelihood, d, size, device) for d in (1, 10, 100)],
        "fit": [(peers.whole_fit, peer, d, size, device) for peer, d in fits],
        "small": [(peers.whole_fit, "intensify", 1, n, device) for n in (1e3, 1e4, 1e5)],
        "newton": [(newton.cost_in_passes, name, size, device) for name in newton.CASES],
        "optima": [(newton.random_truths, family) for family in newton.FAMILIES],
        "mixtures": [(newton.random_truths, "two exponentials", 400, 270)],
        "noise": [(defaults.noise, kind) for kind in defaults.NOISE],
        "power": [(defaults.power, decay) for decay in (3.0, 1.0, 0.5)],
        "shrinkage": [(defaults.many_types, name) for name in defaults.NETWORKS],
        "rounding": [(defaults.rounded, tick) for tick in defaults.TICKS],
        "overhead": [(defaults.overhead, count, size) for count in (1, 10, 100)],
        "thousand": [(waits.many_types, parents, size) for parents in (5, None)],
        "waiting": [(waits.posterior, name) for name in ("power law", "exponential")],
        "readme": [(waits.first_run, data)],
        "start": [(scaling.start_up,)],
        "command": [(scaling.command,)],
        "simulation": [(peers.simulation, d, size) for d in (1, 10, 100)],
        "threads": [(scaling.threads, d, s, size) for d in (1, 10, 100) for s in (1, 10_000)],
        "growth": [(scaling.growth, work, size) for work in ("likelihood", "fit", "simulation")],
        "stores": [(scaling.stores, 10 * size)],
        "pieces": [(scaling.store_pass, d, 10 * size) for d in (1, 10, 100)],
        "admm": [(scaling.rounds, d, t, size) for d in (2, 10) for t in ("complete", "chain")],
        "pass": [(sampling.pass_cost, name, size, device) for name in TRUTHS],
        "step": [(sampling.step_cost, name, kind, device) for kind in SAMPLED for name in TRUTHS],
        "launches": [(dispatch.pass_launches,)],
        "ops": [(dispatch.step_ops,)],
        "stratified": [(waits.stratified, size)],
        "disk": [(waits.on_disk, d, 100 * size) for d in (1, 10)],
        "maximum": [(sampling.likelihood, name) for name in TRUTHS],
        "variance": [(sampling.variance, name, size) for name in TRUTHS],
        "recovery": [(sampling.recovery, name, seed) for name in TRUTHS for seed in range(5)],
        "kernels": [(kernels.kernel_cost, name, size, device) for name in kernels.KERNELS],
        "lags": [(kernels.lag_fit,)],
        "etas": [(kernels.etas_growth, kind, count) for kind, count in ETAS],
        "ridgecrest": [(records.ridgecrest, data, m, s) for s in (False, True) for m in (3, -9)],
        "published": [(earthquakes.published, data, name) for name in earthquakes.PUBLISHED],
        "jacinto": [(earthquakes.jacinto, data, *own) for own in JACINTO],
        "declustering": [(earthquakes.declustering, name) for name in earthquakes.BACKGROUNDS],
        "backtest": [(earthquakes.backtest, data)],
        "cascades": [(fields.cascade_errors, name) for name in fields.KERNELS],
        "retweets": [(fields.retweets, data, uses_marks) for uses_marks in (True, False)],
        "bands": [(fields.bands, smooth, power) for smooth in (False, True) for power in (2, 1)],
        "binned": [(fields.binned_cost,)],
        "widths": [(fields.bin_width, width) for width in (0.1, 0.5, 2.0)],
        "states": [
            (fields.state_pass, *own, size) for own in ((1, 2), (2, 2), (2, 5), (6, 2), (10, 5))
        ],
        "cumulants": [(shapeless.cumulants, name, size) for name in shapeless.KERNELS],
        "matching": [(shapeless.cumulant_errors, name, size) for name in shapeless.KERNELS],
        "basis": [
            (shapeless.basis_kernels, d, *own, size / 10)
            for d in (3, 10)
            for own in (("LSE", 100), ("NLL", 100), ("NLL", 1000))
        ],
        "neural": [
            (neural.layer, p, on, device) for p in ("float32", "float64") for on in (True, False)
        ],
        "factored": [(neural.many_types, name, device) for name in neural.FACTORED],
        "gaps": [(neural.awkward_gaps, law) for law in gap_laws.LAWS],
        "easytpp": [
            (sequences.public_set, data, n, e)
            for n in ("taxi", "taobao")
            for e in ("gru", "state_space", "transformer")
        ],
        "encoders": [(sequences.encoders, *shape, device) for shape in ((64, 38), (1, 4096))],
        "chunks": [(sequences.stream, family, size) for family in ("gru", "state_space")],
        "taobao": [(neural.taobao_splits, data)],
        "mm": [(networks.against_adm4, size, device)],
        "netcodec": [
            (networks.scenario, n, s) for n in ("cross_group", "core_group") for s in (0, 1)
        ],
        "types": [(networks.many_types, kind, size) for kind in ("sparse", "low rank")],
        "school": [(networks.school, data, *variant) for variant in networks.SCHOOL],
        "rkhs": [(online.accuracy, method) for method in online.METHODS],
        "online": [(online.speed,)],
        "stream": [(online.memory,)],
        "marks": [(online.ridgecrest, data, n) for n in ("ETAS", "No marks", "Separable", "Joint")],
        "sweep": [(incomplete.sweep_cost, sequences) for sequences in (100, 400, 4000)],
        "imputations": [(incomplete.imputations, *own) for own in incomplete.RECORDS],
        "mtgox": [(incomplete.mtgox, data, tick, k) for k in (1, 2) for tick in (None, 1)],
        "conversions": [(incomplete.recovery, name) for name in incomplete.TRAINERS],
        "volumes": [(intervals.volumes,)],
        "clicks": [(incomplete.many_clicks, 15 * size)],
        "reading": [(records.reading, kind, 10 * size) for kind in records.FILES],
        "resources": [(audit.resources,)],
        "malaria": [(records.malaria, data, name) for name in records.MALARIA],
        "size": [(trust.size, name) for name in trust.TRUE],
        "verdicts": [(trust.true_model, name) for name in trust.TRUE],
        "tail": [(trust.wrong_tail,)],
        "drift": [(trust.drift_alone, shape) for shape in drifts.SHAPES | drifts.SET_ASIDE],
        "advice": [(trust.drift_and_excitation, shape) for shape in drifts.SHAPES],
        "stories": [(parts.judged, name) for name in parts.JUDGED],
        "unexcited": [(parts.matching, name) for name in parts.MATCHING],
        "parts": [(parts.coverage, name) for name in truths.CASES],
        "prices": [(parts.cost, name) for name in truths.CASES],
        "missed": [(parts.missed,)],
        "records": [(parts.record, data, name) for name in parts.RECORDS],
        "files": [(records.judged, data, name) for name in records.FILES_TO_JUDGE],
        "edges": [(trust.edges, 1)],
        "families": [(trust.family, name) for name in (*trust.FAMILIES, "late Gaussian")],
        "coverage": [(intervals.coverage, name) for name in intervals.CASES],
        "calibration": [(intervals.calibration,)],
        "spread": [(intervals.spread, "long")],
        "forecasts": [
            (intervals.forecasts, "critical", 57),
            (intervals.forecasts, "brief", 60, 200),
        ],
        "seconds": [(intervals.cost, name) for name in ("exponential", "power law", "gamma")],
    }


def main() -> None:
    known = list(sections(0, Path(), "cpu"))
    parser = argparse.ArgumentParser(description="Time torchhawkes beside its peers.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--events", type=float, default=1e6, help="events in a case (1e6)")
    parser.add_argument("--data", type=Path, default="../shared/data", help="the real records")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="for our side")
    arguments = parser.parse_args()
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no GPU. Install its CUDA build, or leave --device out")
    if unknown := set(arguments.sections) - set(known):
        parser.error(f"no section is called {', '.join(unknown)}")
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, {arguments.events:.0e} events")
    print(", ".join(f"{n} {_version(n)}" for n in ("torch", "hawkes-rs", "intensify", "tick")))
    for name in arguments.sections or known:
        cases = sections(arguments.events, arguments.data, arguments.device)[name]
        where = torch.cuda.get_device_name() if "cuda" in cases[0] else "the CPU"
        results = [_run(*case) for case in tqdm(cases, desc=name, leave=False, disable=None)]
        print(f"\n## {name}, on {where}\n\n{_table(results)}", flush=True)


def _run(function: Any, *arguments: Any) -> Any:
    if absent := [path for path in arguments if isinstance(path, Path) and not path.is_dir()]:
        return f"Not run with {arguments[1:]}: {absent[0]} is absent. Pass --data."
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        try:
            return process.submit(function, *arguments).result()
        except ModuleNotFoundError as error:
            return f"Not run with {arguments}: {error.name} is absent."


def _table(results: list[Any]) -> str:
    results = [row for own in results for row in (own if isinstance(own, list) else [own])]
    rows = [result for result in results if isinstance(result, dict)]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)] if rows else []
    notes = [result for result in results if isinstance(result, str)]
    return "\n".join([*(f"| {' | '.join(map(str, line))} |" for line in lines), *notes])


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "absent"
