"""A shortcut in Triton's interpreter, which changes nothing in the programs."""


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
