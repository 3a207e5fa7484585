"""A stand-in for a GPU: a torch device that holds values, refuses mixed devices, and counts.

Its tensors wrap tensors on the CPU. Installing it changes torch for the whole process, so the tests
that use it run in a process of their own: see test_whole_jobs.py.
"""

import collections
import contextlib
import functools

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.ops import interpreter
from torchhawkes.ops import backends

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)

# "launches" are ops that are no views. A "read" makes the host wait for the device, and an "upload"
# copies from the host. A CUDA graph can record neither of those.
COUNTS = collections.Counter()
ENTERS_OPS = False  # by default a fused op runs on the CPU's own tensors, as one launch
TAPES = []  # while a graph is recorded, a list of its ops
WAITS = {
    *(aten._local_scalar_dense, aten.is_nonzero, aten.equal, aten.nonzero, aten.masked_select),
    *(aten._unique2, aten.unique_consecutive, aten.unique_dim, aten.bincount),
}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
ALLOCATING = {aten.empty, aten.empty_strided, aten.new_empty, aten.empty_like, aten._unsafe_view}


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        with torch.inference_mode(values.is_inference()):
            own = torch.Tensor._make_wrapper_subclass(
                cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
            )
        own.inner = values
        return own

    def __repr__(self):
        return f"Held({self.inner})"

    def __deepcopy__(self, memo):
        own = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            return torch.nn.Parameter(own, self.requires_grad)
        return own.requires_grad_(self.requires_grad)

    def __reduce_ex__(self, protocol):  # as a GPU's tensor is, when it is loaded onto the CPU
        return self.detach().cpu().__reduce_ex__(protocol)

    def data_ptr(self):
        return self.inner.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a standin tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, op, types, arguments=(), options=None):
        options = dict(options or {})
        if op.namespace == "torchhawkes" and ENTERS_OPS:
            return backends.run_op(op.__name__.split(".")[0], DEVICE, arguments)
        if (found := op.decompose(*arguments, **options)) is not NotImplemented:
            return found  # autograd does this elsewhere, but not within an op or under inference
        tensors = _tensors((arguments, *options.values()))
        _check_and_count(op, arguments, options, tensors)
        stays = options.get("device") is None or torch.device(options["device"]).type != "cpu"
        if options.get("device") is not None:
            options["device"] = torch.device("cpu")
        options = {name: _mapped(_inner, own) for name, own in options.items()}
        found = _run(op, _mapped(_inner, arguments), options)
        if op._schema.is_mutable:
            given = {id(_inner(x)): x for x in tensors}
            return _mapped(lambda x: _reshaped(given.get(id(x)), x), found)
        return _mapped(Held, found) if stays else found


# torch's pytree functions would take most of these tests' time.
def _tensors(value):
    if isinstance(value, (list, tuple)):
        return [x for own in value for x in _tensors(own)]
    return [value] if isinstance(value, torch.Tensor) else []


def _mapped(function, value):
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(function, own) for own in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _run(op, arguments, options):
    found = op(*arguments, **options)
    if TAPES:
        TAPES[-1].append((op, arguments, options, found))
    return found


def _inner(value):
    return value.inner if isinstance(value, Held) else value


def _reshaped(outer, inner):
    """The result of an op in place, which may have changed its shape."""
    if isinstance(outer, Held) and (outer.shape, outer.stride()) != (inner.shape, inner.stride()):
        outer.data = Held(inner)
    return Held(inner) if outer is None else outer


def _check_and_count(op, arguments, options, tensors):
    kind = op.overloadpacket
    strangers = [x for x in tensors if not isinstance(x, Held) and x.ndim]
    if kind is aten.copy_:
        name = (
            "reads"
            if not isinstance(arguments[0], Held)
            else "uploads"
            if strangers
            else "launches"
        )
        COUNTS[name] += 1
        if name != "launches":
            COUNTS["bytes read" if name == "reads" else "bytes uploaded"] += arguments[1].nbytes
        return
    if kind in INDEXING and isinstance(arguments[0], Held):  # which takes its indices from anywhere
        COUNTS["uploads"] += bool(strangers)
        strangers = [x for x in strangers if not any(x is index for index in arguments[1])]
    if strangers or (op._schema.is_mutable and not isinstance(tensors[0], Held)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}")
    is_masked = kind is aten.index and any(x.dtype == torch.bool for x in tensors[1:])
    is_unsized = op is aten.repeat_interleave.Tensor and options.get("output_size") is None
    leaves = options.get("device") is not None and torch.device(options["device"]).type == "cpu"
    COUNTS["reads"] += kind in WAITS or is_masked or is_unsized or leaves
    COUNTS["bytes read"] += tensors[0].nbytes if leaves and kind is aten._to_copy else 0
    COUNTS["launches"] += not (op.is_view or kind in ALLOCATING or leaves)


def _made(op, *arguments, **options):
    return Held(_run(op, arguments, {**options, "device": "cpu", "pin_memory": None}))


def _counted(op, *arguments, **options):
    COUNTS["launches"] += 1
    return _made(op, *arguments, **options)


def _copied(source, target, non_blocking=False):
    """``torch.tensor(..., device=...)`` copies with Python's dispatch switched off."""
    COUNTS.update({"uploads": 1, "bytes uploaded": source.nbytes})
    _inner(target).copy_(_inner(source))
    return target


_LIBRARY = torch.library.Library("aten", "IMPL")
for _op in (aten.empty.memory_format, aten.empty_strided.default):
    _LIBRARY.impl(_op, functools.partial(_made, _op), "PrivateUse1")
for _op in (
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
    *(aten.linspace.default, aten.eye.default, aten.eye.m, aten.scalar_tensor.default),
):
    _LIBRARY.impl(_op, functools.partial(_counted, _op), "PrivateUse1")
_LIBRARY.impl("_copy_from", _copied, "PrivateUse1")


@contextlib.contextmanager
def counting():
    """The counts within the block, once it has ended."""
    before, within = COUNTS.copy(), collections.Counter()
    yield within
    within.update(COUNTS - before)


def run_triton(patch):
    """Make the ops take their GPU code, with each program in the interpreter."""
    from triton.runtime.interpreter import InterpretedFunction

    def run(program, *arguments, original=InterpretedFunction.run, **constants):
        assert all(isinstance(x, Held) for x in arguments if torch.is_tensor(x)), program
        COUNTS.update(["launches", "programs"])
        original(program, *map(_inner, arguments), **constants)

    interpreter.hasten(patch.setattr)
    patch.setattr(f"{__name__}.ENTERS_OPS", True)
    patch.setattr(backends, "backend_name", lambda device: "triton" if device == DEVICE else "cpu")
    patch.setattr(backends, "FAULTS", {})
    patch.setattr(InterpretedFunction, "run", run)


def record_graphs(patch):
    """Stand in for CUDA graphs. A replay runs only the recorded ops, on the same memory."""
    from torchhawkes.trainers.lightning import graphs

    def waits(step):
        with counting() as counts:
            step()
        return counts["reads"] + counts["uploads"] > 0

    def record(step, device):
        TAPES.append([])
        results, tape = step(), TAPES.pop()
        COUNTS["graphs"] += 1

        @torch.no_grad()
        def replay():
            COUNTS["replays"] += 1
            for op, arguments, options, kept in tape:
                if op.is_view or torch.Tag.inplace_view in op.tags:
                    continue
                found = op(*arguments, **options)
                for old, new in zip(_tensors(kept), _tensors(found), strict=True):
                    if old is not new and old.data_ptr() != new.data_ptr():
                        old.data.copy_(new.view_as(old))
            return results

        return replay

    patch.setattr(graphs, "can_record", lambda device: device == DEVICE)
    patch.setattr(graphs, "waits", waits)
    patch.setattr(graphs, "record", record)
