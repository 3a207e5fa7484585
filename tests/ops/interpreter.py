"""Two shortcuts in Triton's interpreter, which change nothing in the programs."""

import numpy as np


def hasten(patch):
    """``patch`` works as ``setattr``."""
    from triton.runtime import interpreter

    adapted, launch, adapt = set(), interpreter.GridExecutor.__call__, interpreter._patch_lang

    def launch_afresh(*arguments, **constants):
        adapted.clear()
        launch(*arguments, **constants)

    def adapt_once(function):
        """The interpreter adapts the whole language again at each call within a program."""
        if function.__module__ in adapted:
            return None
        adapted.add(function.__module__)
        return adapt(function)

    patch(interpreter.GridExecutor, "__call__", launch_afresh)
    patch(interpreter, "_patch_lang", adapt_once)
    patch(interpreter.ScanOps, "generic_scan", _scan_by_doubling)


def _scan_by_doubling(scan, given):
    """As a GPU does it. The interpreter's own scan takes one number at a time."""
    arrays, step = [np.moveaxis(own.handle.data, scan.axis, 0).copy() for own in given], 1

    def tiles(own):
        return [scan.to_tensor(x, like.dtype) for x, like in zip(own, given, strict=True)]

    while step < len(arrays[0]):
        earlier = [np.roll(x, step, 0) for x in arrays]
        for x, own in zip(arrays, scan.combine_fn.fn(*tiles(earlier), *tiles(arrays)), strict=True):
            x[step:] = own.handle.data[step:]
        step *= 2
    return tiles([np.moveaxis(x, 0, scan.axis).copy() for x in arrays])
