"""Compile every Triton launch that the public losses make: python -m tests.ops.ahead_of_time sm_80

No GPU is needed. The launches are caught instead of run, so the programs are compiled with the
very arguments and tiles that the package uses. One JSON line is printed for each. A further
argument, ``widest``, keeps only the widest tile of each kind of launch.
"""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

import torchhawkes as th
from tests.examples import KERNELS, awkward_events, random_model
from tests.nn.batches import padded
from torchhawkes.cli.doctor.cases import CASES, Cases
from torchhawkes.nn import functional as F
from torchhawkes.ops import backends, cpu, gpu, pairs
from torchhawkes.ops.gpu.runtime import NVIDIA_OPTIONS
from torchhawkes.ops.registration import OPS
from torchhawkes.trainers.online import learner as learner_module
from torchhawkes.trainers.online import on_device

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
# Between them: every formula, shared and per pair, both precisions, and the narrowest and the
# widest tile of the scan.
MODELS = [
    ("exponential", 1, torch.float64),
    ("exponential", 40, torch.float32),
    ("exponential", 10, torch.float32),
    ("gaussian", 100, torch.float32),
    ("gaussian", 16, torch.float64),
    ("exponential-pairs", 3, torch.float64),
    ("gaussian", 3, torch.float64),
    ("gaussian-pairs", 2, torch.float32),
    *((kernel, 2, torch.float64) for kernel in ("delayed", "rayleigh", "triangular", "gamma")),
    *((kernel, 2, torch.float64) for kernel in ("cutoff", "histogram", "exponential+gaussian")),
]


def _gather_by_ops(begin, end, until, settles, stream, model, rule, sums, cursor):
    on_device.gather(torch.device("cpu"), begin, end, stream, model, sums, cursor)


def launches(target):
    """Each distinct launch, as a source to compile and its options."""
    found, backend, binders = {}, make_backend(target), {}

    def catch(program, *arguments, grid, warmup, **constants):
        # These two steps are a real launch's own. They make constants of None and of integers equal
        # to one, and note which integers and pointers divide by 16.
        if program not in binders:
            binders[program] = create_function_from_signature(
                program.signature, program.params, backend
            )
        bound = binders[program](*arguments, **constants)
        _, signature, fixed, attributes = program._pack_args(backend, constants, *bound)
        warps = {name: constants[name] for name in constants if name == "num_warps"}
        found[repr((program, bound[1]))] = ASTSource(program, signature, fixed, attributes), warps

    def also_on_the_cpu(name):
        def run(*arguments, on_gpu=getattr(gpu, name)):  # noqa: B008
            on_gpu(*arguments)
            return getattr(cpu, name)(*arguments)  # later steps need real values

        return run

    with (
        mock.patch.object(JITFunction, "run", catch),
        mock.patch.object(gpu.tree, "WARP", target.warp_size),
        mock.patch.object(backends, "backend_name", return_value="triton") as chosen,
        mock.patch.object(pairs, "backend_name", chosen),
        mock.patch.multiple(gpu, **{name: also_on_the_cpu(name) for name in OPS}),
    ):
        models = [random_model(kernel, size).to(dtype) for kernel, size, dtype in MODELS]
        models += [random_model(kernel, 2, impact="power") for kernel in ("exponential", "custom")]
        for model in models:
            events = awkward_events(model.num_types, 300 if model.kernel.family in KERNELS else 30)
            for loss in (th.losses.NLL(), th.losses.LSE(), th.losses.StratifiedLSE(samples=500)):
                loss(model, events).backward()
        for dtype in (torch.float64, torch.float32):
            for build in CASES.values():
                build(Cases(160, torch.device("cpu"), dtype))()
            for num_types, max_lag in ((1, 4096), (8, 4096), (8, 2)):  # one sequence, as is usual
                model = th.Hawkes(num_types).to(dtype)
                events = model.simulate(4000 / num_types)
                for loss in (
                    th.losses.StratifiedLSE(max_lag=max_lag),
                    th.losses.StratifiedNLL(0, 512),
                ):
                    loss(model, events).backward()
        for model, strengths in zip(models[:2], (None, torch.ones(1)), strict=True):
            events, decay = awkward_events(model.num_types), model.kernel.decays()
            amounts = None if strengths is None else decay.new_ones(len(events))
            states = th.ops.exp_states(events, th.ops.Queries.of(events), decay, amounts)
            th.ops.outer_sums(states.flatten(1), events.types, model.num_types)
        for adjacency in (th.adjacency.Community(10), th.adjacency.Sparse([(0, 1)])):
            model = th.Hawkes(3, adjacency=adjacency).to(
                torch.float32 if adjacency.family == "sparse" else torch.float64
            )
            model(awkward_events()).backward()
        for is_marked in (False, True):
            events = awkward_events(2, 40)
            impact = th.marks.RKHS("size", points=2) if is_marked else None
            learner = th.trainers.RKHS().learner(
                th.Hawkes(2, th.kernels.RKHS(2.0), impact=impact), events
            )
            learner.open(events)
            with mock.patch.object(learner_module.loops, "gather", _gather_by_ops):
                learner.feed(events, int(events.first_scored[0]), int(events.offsets[1]))
        region = {"region": (0, 9, 0, 9)}
        spaces = [
            th.space.Gaussian(**region),
            th.space.PowerLaw(**region),
            th.space.RKHS(reach=2, points=2, **region),
        ]
        for space, kernel in zip(spaces, ("TaperedPowerLaw", "PowerLaw", "PowerLaw"), strict=True):
            model = th.Hawkes(1, getattr(th.kernels, kernel)(), space=space)
            model(model.simulate(30)).backward()
        for loss, dtype in ((F.log_likelihood, torch.float32), (F.least_squares, torch.float64)):
            given = padded(num_types=16, components=4)
            baseline, jumps, decay = (
                given.pop(n).to(dtype) for n in ("baseline", "jumps", "decay")
            )
            for rates in (
                (baseline, jumps.bfloat16(), decay),
                (baseline[:, 0], jumps, decay[:, 0]),
            ):
                loss(
                    given["times"].requires_grad_(), given["types"], *rates, given["mask"]
                ).sum().backward()
    return found.values()


def resources(compiled):
    """Registers and bytes spilled for a thread, and shared memory for a program."""
    if "cubin" not in compiled.asm:
        pattern = r"\.(vgpr_count|vgpr_spill_count|private_segment_fixed_size):\s+(\d+)"
        found = {name: int(size) for name, size in re.findall(pattern, compiled.asm["amdgcn"])}
        spilled = max(4 * found["vgpr_spill_count"], found["private_segment_fixed_size"])
        return {
            "registers": found["vgpr_count"],
            "spilled": spilled,
            "shared": compiled.metadata.shared,
        }
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    spilled = found["STACK"] + found["LOCAL"]
    return {"registers": found["REG"], "spilled": spilled, "shared": compiled.metadata.shared}


def described(source):
    """A launch's formulas, whether it is a backward pass, and the product of its sizes."""
    constants = {source.fn.arg_names[index]: own for (index,), own in source.constants.items()}
    formulas = tuple(
        getattr(constants.get(name), "__name__", None) for name in ("FORMULA", "FACTOR", "SURVIVAL")
    )
    sizes = (own for own in constants.values() if type(own) is int and own > 0)
    return formulas, constants.get("BACKWARD"), math.prod(sizes)


def widest(found):
    """One launch for each program, formula, direction and set of precisions."""
    kept = {}
    for source, options in sorted(found, key=lambda own: described(own[0])[2]):
        precisions = {"*fp32", "*bf16"}.intersection(source.signature.values())
        kept[source.name, *described(source)[:2], frozenset(precisions)] = source, options
    return kept.values()


if __name__ == "__main__":
    assert not os.environ.get("TRITON_INTERPRET"), "the interpreter cannot compile"
    target = TARGETS[sys.argv[1]]
    if target.backend == "hip":
        gpu.outer.SINGLE = triton.language.constexpr("ieee")
    for source, options in (widest if "widest" in sys.argv else list)(launches(target)):
        compiled = triton.compile(
            source, target, options | (NVIDIA_OPTIONS if target.backend == "cuda" else {})
        )
        binary = compiled.asm.get("cubin") or compiled.asm["hsaco"]
        report = [source.name, *described(source)[:2], len(binary), resources(compiled)]
        print(json.dumps(report), flush=True)
