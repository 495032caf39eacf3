"""A digest of the code behind a user's class, so that an edit never reuses a stale result.

It reads the code that is loaded and not its file, so it works in a notebook too. It follows the
functions, classes and constants that the methods refer to, as far as they are the user's own.
"""

import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from functools import cached_property
from typing import Any

LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
WRITTEN_METHODS = ("__post_init__", "__call__")  # the other special ones are generated


def _is_own(module: str | None, home: str) -> bool:
    package = (module or "").partition(".")[0]
    if package in (
        "",
        "hedging",
        *sys.builtin_module_names,
        *sys.stdlib_module_names - {"__main__"},
    ):
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == home or not file.startswith(LIBRARY_FOLDERS)


def _name(kind: type) -> str:
    """A built-in class that was renamed counts under the name that stored digests saw."""
    return str(vars(kind).get("_former_name", kind.__name__))


def _names(code: types.CodeType) -> set[str]:
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _describe(thing: Any, home: str, seen: set[int]) -> Iterator[str]:
    if thing is None or isinstance(thing, int | float | complex | str | bytes):
        yield repr(thing)
        return
    parts: list[Any] = []
    if isinstance(thing, tuple | list):
        parts = list(thing)
    elif isinstance(thing, set | frozenset):
        parts = sorted(map(repr, thing))
    elif isinstance(thing, types.CodeType):
        parts = [thing.co_code, thing.co_consts, thing.co_names]
    elif isinstance(thing, property | cached_property):
        parts = [thing.fget if isinstance(thing, property) else thing.func]
    elif id(thing) in seen:
        return
    elif isinstance(thing, dict):
        seen.add(id(thing))
        parts = [*thing, *thing.values()]
    elif isinstance(thing, type):
        seen.add(id(thing))
        for kind in (k for k in thing.__mro__ if _is_own(k.__module__, home)):
            for name, member in sorted(vars(kind).items()):
                if name in getattr(kind, "__aliases__", ()):
                    continue
                if name in WRITTEN_METHODS or not name.startswith(("__", "_abc")):
                    parts += [name, member]
        parts += [_name(kind) for kind in thing.__mro__]
    elif isinstance(thing, types.FunctionType) and not hasattr(thing, "__wrapped__"):
        seen.add(id(thing))
        parts = (
            _function_parts(thing, home) if _is_own(thing.__module__, home) else [thing.__name__]
        )
    elif not isinstance(thing, types.ModuleType):
        seen.add(id(thing))
        if hasattr(thing, "__wrapped__"):
            parts = [thing.__wrapped__]
        elif hasattr(thing, "tolist") or hasattr(thing, "to_numpy"):
            parts = [repr((thing.to_numpy() if hasattr(thing, "to_numpy") else thing).tolist())]
        elif _is_own(type(thing).__module__, home):
            parts = [type(thing), *getattr(thing, "__dict__", {}).values()]
    for part in parts:
        yield from _describe(part, home, seen)


def _function_parts(function: types.FunctionType, home: str) -> list[Any]:
    names = sorted(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = [m for m in used if isinstance(m, types.ModuleType) and _is_own(m.__name__, home)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *used]


def fingerprint(kind: type) -> str:
    words = _describe(kind, kind.__module__.partition(".")[0], set())
    return hashlib.sha256("\n".join(words).encode()).hexdigest()[:16]
