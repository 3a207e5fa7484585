"""The interpreter runs lanes and programs in turn, which hides races. Their addresses show them."""

import numpy as np
import torch


def watch(monkeypatch):
    """Fail any launch whose result could depend on their order, or that leaves its tensors.

    An address that one lane stores to may not be touched again in the launch, and one that is
    added to atomically may not be read.
    """
    from triton.runtime import interpreter

    seen = {}

    def note(kind, method, pointers, mask):
        original = getattr(interpreter.InterpreterBuilder, method)

        def noted(builder, *arguments):
            places, used = np.broadcast_arrays(arguments[pointers].data, arguments[mask].data)
            seen[kind].append(places[used])
            return original(builder, *arguments)

        monkeypatch.setattr(interpreter.InterpreterBuilder, method, noted)

    note("loads", "create_masked_load", 0, 1)
    note("stores", "create_masked_store", 0, 2)
    note("additions", "create_atomic_rmw", 1, 3)
    launch = interpreter.GridExecutor.__call__

    def checked(executor, *arguments, **constants):
        seen.update({kind: [np.empty(0, np.uint64)] for kind in ("loads", "stores", "additions")})
        launch(executor, *arguments, **constants)
        loads, stores, additions = map(np.concatenate, seen.values())
        name, everything = executor.fn.__name__, np.concatenate([loads, stores, additions])
        assert len(np.unique(stores)) == len(stores), f"{name} stores twice to one address"
        assert not np.isin(stores, loads).any(), f"{name} reads what it stores"
        assert not np.isin(additions, np.append(loads, stores)).any(), f"{name} races with a sum"
        is_inside = np.zeros(len(everything), bool)
        for tensor in filter(torch.is_tensor, arguments):
            first = tensor.data_ptr()
            is_inside |= (everything >= first) & (everything < first + tensor.nbytes)
        assert is_inside.all(), f"{name} reaches outside its tensors"

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", checked)
