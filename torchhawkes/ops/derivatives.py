"""A formula's derivatives in its parameters, as source code that every backend can compile.

The formula is run once on symbols, which write down each step. The chain rule then walks those
steps backwards. The result is straight-line code with the same few functions as the formula.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch

# For each step: from the derivative d in its result r, those in its arguments.
_RULES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "{} + {}": lambda d, r, a, b: (d, d),
    "{} - {}": lambda d, r, a, b: (d, -d),
    "{} * {}": lambda d, r, a, b: (d * b, d * a),
    "{} / {}": lambda d, r, a, b: (d / b, -(d / b) * r),
    "-{}": lambda d, r, a: (-d,),
    "exp({})": lambda d, r, a: (d * r,),
    "log({})": lambda d, r, a: (d / a,),
    "erf({})": lambda d, r, a: (d * 1.1283791670955126 * _step("exp({})", -a * a),),  # 2 / √π
    "erfcx({})": lambda d, r, a: (d * (2 * a * r - 1.1283791670955126),),
    "where({}, {}, {})": lambda d, r, c, a, b: (None, _where(c, d, 0.0), _where(c, 0.0, d)),
}


class _Symbol:
    """The result of one step, ``template.format(*arguments)``."""

    def __init__(self, template: str, *arguments: Any) -> None:
        self.template, self.arguments = template, arguments

    def __bool__(self) -> bool:
        raise ValueError("A formula cannot branch on its arguments. Use where(condition, a, b).")

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Any, named: Any = None
    ) -> Any:
        if function not in _FUNCTIONS:
            raise ValueError(
                f"A formula cannot call {function.__name__}. Use exp, log, erf, erfcx and where."
            )
        return _FUNCTIONS[function](*arguments)

    def __neg__(self) -> "_Symbol":
        return _Symbol("-{}", self)

    def __pow__(self, power: Any) -> Any:
        if isinstance(power, int) and power > 0:
            return functools.reduce(operator.mul, [self] * power)
        return _step("exp({})", _step("log({})", self) * power)


def _step(template: str, *arguments: Any) -> Any:
    others = [x for x in arguments if x is not _ONE]
    return (
        others[0] if template == "{} * {}" and len(others) == 1 else _Symbol(template, *arguments)
    )


_SIGNS = ("+", "-", "*", "/", "&", "|", "<", "<=", ">", ">=")
for _name, _sign in zip("add sub mul truediv and or lt le gt ge".split(), _SIGNS, strict=True):  # noqa: SIM905
    _both = functools.partial(_step, f"{{}} {_sign} {{}}")
    setattr(_Symbol, f"__{_name}__", lambda a, b, both=_both: both(a, b))
    setattr(_Symbol, f"__r{_name}__", lambda a, b, both=_both: both(b, a))

_where: Callable[..., Any] = functools.partial(_step, "where({}, {}, {})")
# Constants are spelled with the lag, so that they have its shape and its precision.
_ZERO, _ONE = _Symbol("0 * lag"), _Symbol("1 + 0 * lag")
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    torch.exp: functools.partial(_step, "exp({})"),
    torch.log: functools.partial(_step, "log({})"),
    torch.erf: functools.partial(_step, "erf({})"),
    torch.special.erfcx: functools.partial(_step, "erfcx({})"),
    torch.special.ndtr: lambda x: 0.5 + 0.5 * _step("erf({})", 0.5**0.5 * x),
    torch.where: _where,
}


def source_with_derivatives(function: Callable[..., Any], count: int) -> str:
    """The source of ``(lag, low, high, p) -> (value, derivs)``, for a ``function`` of the value.

    ``function`` takes at most ``count`` parameters. There is a derivative for each parameter up to
    the last one that it uses.
    """
    parameters = [_Symbol(f"p[{n}]") for n in range(count)]
    value = function(*map(_Symbol, ("lag", "low", "high")), parameters)
    steps, derivs = _in_order([value]), {value: _ONE}
    for step in reversed(steps):
        if step in derivs and step.template in _RULES:
            found = _RULES[step.template](derivs[step], step, *step.arguments)
            for argument, deriv in zip(step.arguments, found, strict=True):
                if isinstance(argument, _Symbol) and deriv is not None:
                    derivs[argument] = derivs[argument] + deriv if argument in derivs else deriv
    used = max((n for n, own in enumerate(parameters) if own in steps), default=0) + 1
    results = [value, *(derivs.get(own, _ZERO) for own in parameters[:used])]
    names: dict[Any, str] = {}
    lines = [f"def {function.__name__}(lag, low, high, p):"]
    for number, step in enumerate(_in_order(results)):
        names[step] = f"x{number}"
        spelled = (names.get(x) or f"({float(x)!r})" for x in step.arguments)
        lines.append(f"    x{number} = {step.template.format(*spelled)}")
    first, *rest = (names[result] for result in results)
    return "\n".join([*lines, f"    return {first}, ({', '.join(rest)},)\n"])


def _in_order(results: Any, seen: dict[_Symbol, None] | None = None) -> dict[_Symbol, None]:
    """The steps that ``results`` need, each after its arguments."""
    seen = {} if seen is None else seen
    for step in results:
        if isinstance(step, _Symbol) and step not in seen:
            _in_order(step.arguments, seen)[step] = None
    return seen
