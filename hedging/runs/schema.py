"""Turns plain config data into typed objects and back, or says which key is wrong.

A `kind` picks a class among those already imported, and a `_target_` one among those trusted. So
nothing that a config or a run folder says can import or call other code.
"""

import dataclasses
import importlib
import inspect
import pkgutil
import types
import typing
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar

from hedging.core.errors import InputError, require, require_choice
from hedging.core.settings import Settings, coerce, descendants, field_types, is_built_in
from hedging.runs.fingerprint import fingerprint, how_it_differs

T = TypeVar("T")
TARGET, SOURCE = "_target_", "_source_"


class Untrusted(InputError):
    """Stored settings name a class from outside that the caller did not vouch for."""


def path_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def import_classes(names: Iterable[str | type]) -> list[type]:
    """The classes behind dotted names. The names must come from the user, never from a folder."""
    found = []
    for name in names:
        try:
            kind = pkgutil.resolve_name(name) if isinstance(name, str) else name
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"the class {name} cannot be imported ({error}); check PYTHONPATH"
            ) from error
        valid = isinstance(kind, type) and issubclass(kind, Settings)
        rule = "must be a market, contract, instrument, rule, network, score or risk measure class"
        require(valid, str(name), rule, repr(kind))
        found.append(kind)
    return found


def targets(data: Any) -> Iterator[str]:
    """Every `_target_` in plain data."""
    if isinstance(data, Mapping):
        yield from [str(data[TARGET])] if TARGET in data else ()
        data = list(data.values())
    for item in data if isinstance(data, list | tuple) else ():
        yield from targets(item)


@cache
def _import_siblings(module: str) -> None:
    """A new built-in kind needs no registering: it is enough to put it beside its base class."""
    package = importlib.import_module(module.rpartition(".")[0])
    for found in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{found.name}")


def kinds(base: type) -> dict[str, type]:
    _import_siblings(base.__module__)
    named = (c for c in descendants(base) if "kind" in vars(c) and vars(c)["kind"] != c.__name__)
    return {vars(c)["kind"]: c for c in sorted(named, key=is_built_in)}


def _trusted_class(value: dict[str, Any], key: str, trusted: Sequence[type]) -> type:
    path, source = str(value.pop(TARGET)), value.pop(SOURCE, None)
    value.pop("kind", None)
    known = [*trusted, *filter(is_built_in, descendants(Settings))]
    # A class made in a script or a notebook may since have moved to a module, or the other way.
    matches = [c for c in known if path == path_of(c)] or [
        c for c in trusted if c.__name__ == path.rpartition(".")[2]
    ]
    if not matches:
        raise Untrusted(
            f"{key}.kind is {path!r}, a class from outside hedging, which is never imported "
            f"unasked. If you trust it, pass trusted=[{path.rpartition('.')[2]}] in Python, or "
            f"trusted={path} to a command"
        )
    if source is not None and (change := how_it_differs(matches[0], str(source))):
        warnings.warn(f"{path} {change} since this run was trained with it", stacklevel=2)
    return matches[0]


def parse(hint: type[T], value: Any, key: str, trusted: Sequence[type] = ()) -> T:
    """`value` as the type `hint`. `key` is its place in the config."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    result: Any
    if origin is types.UnionType and value is not None and dataclasses.is_dataclass(arguments[0]):
        result = parse(arguments[0], value, key, trusted)  # type: ignore[arg-type]
    elif origin is tuple and dataclasses.is_dataclass(arguments[0]):
        value = list(value.values()) if isinstance(value, Mapping) else value  # named for overrides
        require(isinstance(value, list | tuple), key, "must be a list", repr(value))
        result = tuple(parse(arguments[0], x, key, trusted) for x in value if x is not None)  # type: ignore[arg-type]
    elif dataclasses.is_dataclass(hint):
        result = value if isinstance(value, hint) else _parse_record(hint, value, key, trusted)
    else:
        result = coerce(hint, value, key)
    return typing.cast(T, result)


def _parse_record(record: type, value: Any, key: str, trusted: Sequence[type]) -> Any:
    require(
        isinstance(value, Mapping),
        key,
        f"must be a {record.__name__} or a group of keys",
        repr(value),
    )
    value, prefix = dict(value), f"{key}." if key else ""
    if TARGET in value:
        base, record = record, _trusted_class(value, key, trusted)
        require(issubclass(record, base), key, f"must be a {base.__name__}", path_of(record))
    elif inspect.isabstract(record):
        require_choice(f"{prefix}kind", value.get("kind"), kinds(record))
        record = kinds(record)[value.pop("kind")]
    if missing := sorted(getattr(record, "__abstractmethods__", ())):
        raise InputError(f"{path_of(record)} must define {', '.join(missing)}")
    hints = field_types(record)
    for name in value.keys() - hints.keys():
        raise InputError(f"{prefix}{name} is not a key; the keys there are {', '.join(hints)}")
    for field in dataclasses.fields(record):
        if "optional" in field.metadata:
            value.setdefault(field.name, field.metadata["optional"])
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.init and field.name not in value:
            raise InputError(f"{prefix}{field.name} is missing")
    return record(
        **{name: parse(hints[name], x, prefix + name, trusted) for name, x in value.items()}
    )


def dump(value: Any, *, identity: bool = False) -> Any:
    """The plain data from which `parse` rebuilds `value`.

    As an `identity` it holds each class's revision, and leaves out optional fields at their
    defaults. So it changes when a result would, and not when a later version adds a field.
    """
    if isinstance(value, tuple | list):
        return [dump(item, identity=identity) for item in value]
    if isinstance(value, dict):
        return {str(key): dump(item, identity=identity) for key, item in value.items()}
    if not dataclasses.is_dataclass(value):
        plain = value is None or isinstance(value, int | float | str)
        require(plain, "a field", "must hold numbers, text or lists of them", repr(value))
        return value
    data = {"kind": value.kind} if hasattr(value, "kind") else {}
    if data and not is_built_in(type(value)):
        data |= {TARGET: path_of(type(value)), SOURCE: fingerprint(type(value))}
    if identity and isinstance(value, Settings) and value.revision:
        data["revision"] = value.revision
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        neutral = item == field.metadata.get("optional", dataclasses.MISSING)
        neutral |= not field.metadata.get("identity", True)
        if field.init and not (identity and neutral):
            data[field.name] = dump(item, identity=identity)
    return data


def flatten(data: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in data.items():
        nested = isinstance(value, Mapping)
        flat.update(flatten(value, f"{prefix}{name}.") if nested else {prefix + name: value})
    return flat


def outside_classes(value: Any) -> Iterator[type]:
    """Those among settings that are not built in."""
    if dataclasses.is_dataclass(value):
        yield from [] if is_built_in(type(value)) else [type(value)]
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    for item in value if isinstance(value, list | tuple) else ():
        yield from outside_classes(item)
