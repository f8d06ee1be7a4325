"""What a model's signature tells of its parameters."""

import functools
import inspect
from types import CodeType, FunctionType, MethodType
from typing import Any


class _ByName:
    """A partial that holds a parameter in the middle, so that the later ones can only be passed by name."""

    def __init__(self, model: Any, names: list[str], signature: inspect.Signature) -> None:
        self.model = model
        self.names = names
        self.__signature__ = signature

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


@functools.lru_cache(maxsize=256)
def _names_in(code: CodeType, skipped: int) -> tuple[tuple[str, ...], str | None]:
    has_rest = code.co_flags & inspect.CO_VARARGS
    rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount] if has_rest else None
    return code.co_varnames[skipped : code.co_argcount], rest


def parameters_of(model: Any) -> tuple[tuple[str, ...], tuple[Any, ...], str | None]:
    """The names after t, the defaults of the last of them, and the name of *args if there is one."""
    function = plain = model if type(model) is FunctionType else getattr(model, "py_func", model)
    if is_bound := type(function) is MethodType:
        plain = function.__func__
    if type(plain) is FunctionType and plain.__dict__ and plain.__dict__.keys() == {"__wrapped__"}:
        plain = plain.__wrapped__  # type: ignore[attr-defined]
    if type(plain) is FunctionType and not plain.__dict__:  # `inspect` costs as much as a fit.
        names, rest = _names_in(plain.__code__, 1 + is_bound)
        return names, plain.__defaults__ or (), rest
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return (), (), "p"
    named = [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((p.name for p in listed if p.kind == p.VAR_POSITIONAL), None)
    return tuple(p.name for p in named), tuple(p.default for p in named if p.default is not p.empty), rest
