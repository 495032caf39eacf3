"""The base of every class that a config can name: a frozen dataclass of plain values."""

import dataclasses
import linecache
import math
import types
import typing
from abc import ABCMeta
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar, TypeVar

from hedging.core.errors import InputError, require

T = TypeVar("T")
PLAIN = {float: "a number", int: "a whole number", str: "text", bool: "true or false"}


def optional(default: T, *, before: Any = dataclasses.MISSING) -> T:
    """A field that was added after a release. Stored runs keep their folders and their meaning.

    `before` is the value that does what the code did without the field, if that is not the
    default. At that value the field is no part of a run's identity.
    """
    neutral = default if before is dataclasses.MISSING else before
    return dataclasses.field(default=default, metadata={"optional": neutral})


def is_built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "hedging"


@cache
def field_types(record: type) -> dict[str, Any]:
    """In the order of positional arguments, where the fields added later come last."""
    fields = sorted(dataclasses.fields(record), key=lambda field: "optional" in field.metadata)
    try:
        hints = typing.get_type_hints(record)
    except NameError:  # an annotation in quotes that names something local
        hints = {}
    return {field.name: hints.get(field.name, field.type) for field in fields if field.init}


def coerce(hint: Any, value: Any, key: str) -> Any:
    """`value` as the type `hint`, from whatever a person might pass. `key` names it in errors."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any and hasattr(value, "columns"):  # a table of prices stays one
        return value
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if origin in (types.UnionType, typing.Union):
        kinds = [kind for kind in arguments if kind is not types.NoneType]
        if value is None and len(kinds) < len(arguments):
            return None
        return coerce(kinds[0] if len(kinds) == 1 else Any, value, key)
    if origin in (tuple, list):
        if type(value) in (int, float):  # one asset's list, written without brackets
            value = [value]
        require(_is_list(value), key, "must be a list", repr(value))
        alike = origin is list or arguments[-1] is ...
        return tuple(coerce(arguments[0] if alike else Any, item, key) for item in value)
    if hint is float and isinstance(value, int | float) and not isinstance(value, bool):
        require(math.isfinite(value), key, "must be finite", value)
        return float(value)
    if hint is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if hint in PLAIN:
        require(type(value) is hint, key, f"must be {PLAIN[hint]}", repr(value))
    elif isinstance(hint, _SettingsType):
        require(isinstance(value, hint), key, f"must be a {hint.__name__}", repr(value))
    return tuple(coerce(Any, item, key) for item in value) if _is_list(value) else value


def _is_list(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping | set | type)


class _SettingsType(ABCMeta):
    def __call__(cls, *values: Any, **named: Any) -> Any:
        """Fields are declared keyword-only, so that a subclass may add one with no default."""
        values, named = cls._arguments(values, named)  # type: ignore[attr-defined]
        hints = field_types(cls)
        if len(values) > len(hints) or named.keys() & list(hints)[: len(values)]:
            raise TypeError(f"{cls.__name__} takes {', '.join(hints)}, each once")
        named |= zip(hints, values, strict=False)
        for name in named.keys() - hints.keys():
            forgot = any(name in vars(kind).get("__annotations__", ()) for kind in cls.__mro__)
            cure = "; decorate the class with @dataclass(frozen=True)" * forgot
            raise InputError(f"{cls.__name__} has no field {name}, only {', '.join(hints)}{cure}")
        return super().__call__(
            **{key: coerce(hints[key], x, f"{cls.__name__}.{key}") for key, x in named.items()}
        )


@dataclasses.dataclass(frozen=True)
class Settings(metaclass=_SettingsType):
    """Lists, arrays and whole numbers are converted, so that equal settings compare equal."""

    kind: ClassVar[str]  # what a config calls the class. Without one it is the class's name
    # Raise a class's own when a change to it alters results. Its stored runs still load, but are no
    # longer taken for what the new code would produce.
    revision: ClassVar[int] = 0

    @classmethod
    def _arguments(
        cls, values: tuple[Any, ...], named: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The constructor's arguments as fields, for a class that takes more than those."""
        return values, named

    def __init_subclass__(cls) -> None:
        _link_renamed(cls)
        if not is_built_in(cls):
            _keep_sources(cls)
        if "kind" not in vars(cls):
            if not is_built_in(cls):
                cls.kind = cls.__name__
            return
        family = cls.__mro__[cls.__mro__.index(Settings) - 1]
        for other in descendants(family):
            if other is not cls and is_built_in(other) and vars(other).get("kind") == cls.kind:
                raise InputError(
                    f"{cls.__name__}.kind is {cls.kind!r}, which {other.__name__} has already; "
                    "choose another, or leave it out"
                )


def _keep_sources(kind: type) -> None:
    """As they are now: a file that is edited later no longer says what the loaded class does."""
    members = (getattr(x, "fget", None) or getattr(x, "func", x) for x in vars(kind).values())
    files = {x.__code__.co_filename for x in members if isinstance(x, types.FunctionType)}
    for file in files:
        linecache.checkcache(file)
    kind.__sources__ = {file: linecache.getlines(file) for file in files}  # type: ignore[attr-defined]


def _link_renamed(kind: type) -> None:
    """A member that a release knew by another name can be called, or overridden, by either."""
    own, added = dict(vars(kind)), []
    for pair in getattr(kind, "_renamed", {}).items():
        for name, other in (pair, pair[::-1]):
            if name in own and other not in own:
                setattr(kind, other, own[name])
                added.append(other)
    kind.__aliases__ = added  # type: ignore[attr-defined]


def descendants(base: type) -> list[type]:
    children: list[type] = base.__subclasses__()
    return [found for child in children for found in (child, *descendants(child))]
