"""Values of pandas or xarray that have the data's labels in another order are put into the data's order."""

from collections.abc import Hashable
from typing import Any

from immopt.base.warnings import warn

Index = Any  # One of pandas'.


def _indexes(value: Any) -> dict[Hashable, Index]:
    """The labels of each axis that has some: by the name of xarray's dimension, or by the number of pandas' axis."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return {dim: value.indexes[dim] for dim in value.dims if dim in value.indexes}
    return dict(enumerate(value.axes)) if hasattr(value, "iloc") else {}


def _are_alike(own: Index, wanted: Index) -> bool:
    """Whether they hold the same labels, in whatever order."""
    if len(own) != len(wanted) or own.nlevels != wanted.nlevels:
        return False
    return bool(own.equals(wanted) or (own.isin(wanted).all() and wanted.isin(own).all()))


def _orders(value: Any, data: Any, name: str) -> dict[Hashable, Any]:
    """For each axis of the value that is in another order than the data: where the data's labels stand on it."""
    own = _indexes(value)
    wanted = _indexes(data) if own else {}
    orders = {}
    are_named = hasattr(value, "dims") and hasattr(data, "dims")
    for axis, index in own.items():
        alike = {key: other for key, other in wanted.items() if _are_alike(index, other)}
        if are_named or (axis in alike and len(own) == len(wanted)):
            alike = {key: other for key, other in alike.items() if key == axis}
        if not alike or any(map(index.equals, alike.values())):
            continue
        if not index.is_unique:
            raise ValueError(
                f"{name} has the labels of the data in another order, and some of them repeat; "
                "put it into the order of the data, or if it is in that order, pass its .to_numpy()"
            )
        orders[axis] = index.get_indexer(next(iter(alike.values())))
    return orders


def like(data: Any, value: Any, name: str) -> Any:
    """A value for each point or each curve, or a dict or a tuple of them, in the order of the data's labels."""
    if type(data) is type(value) is list and len(data) == len(value) > 0 and _indexes(data[0]):  # Several curves.
        return [like(curve, entry, name) for curve, entry in zip(data, value, strict=True)]
    if value is None or not _indexes(data):
        return value
    if type(value) is dict:
        return {key: like(data, entry, f"{name}[{key!r}]") for key, entry in value.items()}
    if type(value) in (tuple, list):
        return type(value)(like(data, entry, name) for entry in value)
    for axis, order in _orders(value, data, name).items():
        value = value.isel({axis: order}) if hasattr(value, "dims") else value.take(order, axis=axis)
    return value


def check_predictor(data: Any, t: Any) -> None:
    """It goes by position, since it is often made apart from the data. A warning tells if its labels say otherwise."""
    if not _indexes(data):
        return
    indexes = [index for part in (t if type(t) is tuple else (t,)) for index in _indexes(part).values()]
    alike = [[other for other in _indexes(data).values() if _are_alike(index, other)] for index in indexes]
    if any(others and not any(map(index.equals, others)) for index, others in zip(indexes, alike, strict=True)):
        warn(
            "t has the labels of the data in another order, and is taken by position. "
            "Put it into the order of the data, or if it is in that order, pass its .to_numpy()"
        )
