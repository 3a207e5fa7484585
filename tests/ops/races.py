"""The interpreter runs lanes and programs in turn, which hides races. Their addresses show them."""

import numpy as np
import torch

KINDS = ("loads", "stores", "additions")


def record(patch, inspect):
    """After each launch, call ``inspect(name, tensors, loads, stores, additions)``.

    The last three are the addresses of every lane's accesses. ``patch`` works as ``setattr``.
    """
    from triton.runtime import interpreter

    seen = {}

    def note(kind, method, pointers, mask):
        original = getattr(interpreter.InterpreterBuilder, method)

        def noted(builder, *arguments):
            places, used = np.broadcast_arrays(arguments[pointers].data, arguments[mask].data)
            seen[kind].append(places[used])
            return original(builder, *arguments)

        patch(interpreter.InterpreterBuilder, method, noted)

    note("loads", "create_masked_load", 0, 1)
    note("stores", "create_masked_store", 0, 2)
    note("additions", "create_atomic_rmw", 1, 3)
    launch = interpreter.GridExecutor.__call__

    def recorded(executor, *arguments, **constants):
        seen.update({kind: [np.empty(0, np.uint64)] for kind in KINDS})
        launch(executor, *arguments, **constants)
        tensors = list(filter(torch.is_tensor, arguments))
        inspect(executor.fn.__name__, tensors, *map(np.concatenate, seen.values()))

    patch(interpreter.GridExecutor, "__call__", recorded)


def widths(addresses, tensors):
    """The bytes at each address, or zero if it lies in none of the tensors."""
    found = np.zeros(len(addresses), int)
    for tensor in tensors:
        first = tensor.data_ptr()
        found[(addresses >= first) & (addresses < first + tensor.nbytes)] = tensor.itemsize
    return found


def check(name, tensors, loads, stores, additions):
    """Fail a launch whose result could depend on the lanes' order, or that leaves its tensors."""
    assert len(np.unique(stores)) == len(stores), f"{name} stores twice to one address"
    assert not np.isin(stores, loads).any(), f"{name} reads what it stores"
    assert not np.isin(additions, np.append(loads, stores)).any(), f"{name} races with a sum"
    everything = np.concatenate([loads, stores, additions])
    assert widths(everything, tensors).all(), f"{name} reaches outside its tensors"
