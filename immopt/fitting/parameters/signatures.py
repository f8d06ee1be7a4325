"""What a model's signature tells of its parameters."""

import functools
import inspect
import types
from typing import Any


class _ByName:
    """A partial that holds a parameter in the middle, so that the later ones can only be passed by name."""

    def __init__(self, model: Any, names: list[str], signature: inspect.Signature) -> None:
        self.model, self.names, self.__signature__ = model, names, signature

    def __call__(self, t: Any, *values: Any) -> Any:
        return self.model(t, **{name: values[k] for k, name in enumerate(self.names[: len(values)])})


def positional(model: Any) -> Any:
    """The model as one that takes all its parameters in order."""
    if type(model) is not functools.partial or not model.keywords:
        return model
    inner = inspect.signature(functools.partial(model.func, *model.args)).parameters
    if any(p.kind in (p.VAR_POSITIONAL, p.POSITIONAL_ONLY) for p in inner.values()):
        return model
    left = [p for name, p in inner.items() if p.kind == p.POSITIONAL_OR_KEYWORD and name not in model.keywords]
    outer = inspect.signature(model).parameters
    if all(outer[p.name].kind != p.KEYWORD_ONLY for p in left):
        return model
    return _ByName(model, [p.name for p in left[1:]], inspect.Signature(left))


def parameters_of(model: Any) -> tuple[list[str], list[Any], str | None]:
    """The names after t, the defaults of the last of them, and the name of *args if there is one."""
    function = getattr(model, "py_func", model)
    plain, bound = (function.__func__, 1) if type(function) is types.MethodType else (function, 0)
    if type(plain) is types.FunctionType and plain.__dict__.keys() == {"__wrapped__"}:
        plain = plain.__wrapped__  # type: ignore[attr-defined]
    if type(plain) is types.FunctionType and not plain.__dict__:  # `inspect` costs as much as a fit.
        code = plain.__code__
        rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount] if code.co_flags & 4 else None
        return list(code.co_varnames[1 + bound : code.co_argcount]), list(plain.__defaults__ or ()), rest
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], [], "p"
    named = [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((p.name for p in listed if p.kind == p.VAR_POSITIONAL), None)
    return [p.name for p in named], [p.default for p in named if p.default is not p.empty], rest
