"""Turns plain config data into typed objects, or says which key is wrong.

Types live in dataclasses and values in YAML. A `kind` picks a subclass among those already
imported, so nothing that a config or a run folder says can import or call other code.
"""

import dataclasses
import importlib
import inspect
import math
import pkgutil
import types
import typing
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, TypeVar

from hedging.errors import InputError, require, require_choice

T = TypeVar("T")
PLAIN = {float: "a number", int: "a whole number", str: "text", bool: "true or false"}


@cache
def _import_siblings(module: str) -> None:
    """A new kind needs no registering: it is enough to put it beside its base class."""
    package = importlib.import_module(module.rpartition(".")[0])
    if package.__name__ != "hedging":
        for found in pkgutil.iter_modules(package.__path__):
            importlib.import_module(f"{package.__name__}.{found.name}")


def _descendants(base: type) -> Iterator[type]:
    child: type
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def kinds(base: type) -> dict[str, type]:
    _import_siblings(base.__module__)
    return {vars(c)["kind"]: c for c in _descendants(base) if "kind" in vars(c)}


def parse(hint: type[T], value: Any, key: str) -> T:
    """`value` as the type `hint`. `key` is its place in the config."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    result: Any
    if origin is types.UnionType:
        result = None if value is None else parse(arguments[0], value, key)
    elif origin is tuple:
        if type(value) in (int, float):  # one asset's list, written without brackets
            value = [value]
        require(isinstance(value, list | tuple), key, "must be a list", repr(value))
        result = tuple(parse(arguments[0], item, key) for item in value)
    elif dataclasses.is_dataclass(hint):
        result = _parse_record(hint, value, key)
    elif type(value) in (int, float) and hint is float:
        require(math.isfinite(value), key, "must be finite", value)
        result = float(value)
    elif type(value) is float and hint is int and value.is_integer():
        result = int(value)
    else:
        require(type(value) is hint, key, f"must be {PLAIN[hint]}", repr(value))
        result = value
    return typing.cast(T, result)


def _parse_record(record: type, value: Any, key: str) -> Any:
    require(isinstance(value, Mapping), key, "must be a group of keys", repr(value))
    value, prefix = dict(value), f"{key}." if key else ""
    if inspect.isabstract(record):
        require_choice(f"{prefix}kind", value.get("kind"), kinds(record))
        record = kinds(record)[value.pop("kind")]
    fields = {field.name: field for field in dataclasses.fields(record)}
    for name in value.keys() - fields.keys():
        raise InputError(f"{prefix}{name} is not a key; the keys there are {', '.join(fields)}")
    for name, field in fields.items():
        if name not in value and field.default is dataclasses.MISSING:
            raise InputError(f"{prefix}{name} is missing")
    hints = typing.get_type_hints(record)
    return record(**{name: parse(hints[name], item, prefix + name) for name, item in value.items()})


def dump(value: Any, *, defaults: bool = True) -> Any:
    """The plain data from which `parse` rebuilds `value`.

    Without `defaults` it stays the same when a later version adds a field, so it can name files.
    """
    if not dataclasses.is_dataclass(value):
        return [dump(item) for item in value] if isinstance(value, tuple) else value
    fields = {
        field.name: dump(item, defaults=defaults)
        for field in dataclasses.fields(value)
        if (item := getattr(value, field.name)) != field.default or defaults
    }
    return {"kind": value.kind, **fields} if hasattr(value, "kind") else fields


def flatten(data: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in data.items():
        nested = isinstance(value, Mapping)
        flat.update(flatten(value, f"{prefix}{name}.") if nested else {prefix + name: value})
    return flat
