"""Compile every Triton launch that the public losses make: python -m tests.ops.ahead_of_time sm_80

No GPU is needed. The launches are caught instead of run, so the programs are compiled with the
very arguments and tiles that the package uses. One JSON line is printed for each.
"""

import json
import os
import sys
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

import torchhawkes as th
from tests.examples import awkward_events, random_model
from torchhawkes.ops import backends, cpu, gpu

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
    ("exponential-pairs", 3, torch.float64),
    ("gaussian", 3, torch.float64),
    ("gaussian-pairs", 2, torch.float32),
]


def launches():
    """Each distinct launch, as a source to compile."""
    found = {}

    def catch(program, *arguments, grid, warmup, **constants):
        values = {**dict(zip(program.arg_names, arguments, strict=False)), **constants}
        # Like a real launch, this takes None and integers equal to one as constants.
        types = {name: mangle_type(value, True) for name, value in values.items()}
        signature = {n: "constexpr" if n in constants else types[n] for n in program.arg_names}
        fixed = {name: values[name] for name, kind in signature.items() if kind == "constexpr"}
        found[repr((program, signature, fixed))] = ASTSource(program, signature, fixed)

    def draw_pairs(*arguments, on_gpu=gpu.draw_pairs):
        on_gpu(*arguments)
        return cpu.draw_pairs(*arguments)  # later steps need real indices

    with (
        mock.patch.object(JITFunction, "run", catch),
        mock.patch.object(backends, "backend_name", return_value="triton"),
        mock.patch.object(gpu, "draw_pairs", draw_pairs),
    ):
        for kernel, num_types, dtype in MODELS:
            model, events = (
                random_model(kernel, num_types).to(dtype),
                awkward_events(num_types, 300),
            )
            for loss in (th.losses.NLL(), th.losses.LSE(), th.losses.StratifiedLSE()):
                loss(model, events).backward()
    return found.values()


if __name__ == "__main__":
    assert not os.environ.get("TRITON_INTERPRET"), "the interpreter cannot compile"
    for source in launches():
        compiled = triton.compile(source, target=TARGETS[sys.argv[1]])
        binary = compiled.asm.get("cubin") or compiled.asm["hsaco"]
        names = source.fn.arg_names
        constants = {names[index]: value for (index,), value in source.constants.items()}
        formula = getattr(constants.get("FORMULA"), "__name__", None)
        report = [source.name, formula, constants.get("BACKWARD"), len(binary)]
        print(json.dumps(report), flush=True)
