"""A digest of the code behind a user's class, so that an edit never reuses a stale result.

It reads the source as it stood when the class was made, in a file or a notebook, so it is the same
under any Python. It follows the functions, classes and constants that the methods refer to, as far
as they are the user's own. Release 2 read the bytecode, which also stands in where no source is.
"""

import hashlib
import inspect
import linecache
import sys
import sysconfig
import textwrap
import tokenize
import types
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
WRITTEN_METHODS = ("__post_init__", "__call__")  # the other special ones are generated


BY_SOURCE = "source-"
_by_bytecode = ContextVar("by_bytecode", default=False)
_sources: ContextVar[dict[str, list[str]]] = ContextVar("sources")


@contextmanager
def as_release_2() -> Iterator[None]:
    token = _by_bytecode.set(True)
    try:
        yield
    finally:
        _by_bytecode.reset(token)


def _source(code: types.CodeType) -> str | None:
    """Without its comments, blank lines and indentation as a whole."""
    file = code.co_filename
    lines = (_sources.get().get(file) or linecache.getlines(file))[code.co_firstlineno - 1 :]
    try:
        block = textwrap.dedent("".join(inspect.getblock(lines))).splitlines(keepends=True)
        for token in list(tokenize.generate_tokens(iter(block).__next__)):
            if token.type == tokenize.COMMENT:
                block[token.start[0] - 1] = block[token.start[0] - 1][: token.start[1]]
    except (tokenize.TokenError, SyntaxError):  # a lambda in the middle of an expression
        block = lines[: max(line or 0 for _, _, line in code.co_lines()) - code.co_firstlineno + 1]
    return "\n".join(line.rstrip() for line in block if line.strip()) or None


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
        text = None if _by_bytecode.get() else _source(thing)
        parts = [text] if text else [thing.co_code, thing.co_consts, thing.co_names]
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
    _sources.set(
        {
            file: lines
            for base in kind.__mro__
            for file, lines in vars(base).get("__sources__", {}).items()
        }
    )
    words = _describe(kind, kind.__module__.partition(".")[0], set())
    digest = hashlib.sha256("\n".join(words).encode()).hexdigest()[:16]
    return digest if _by_bytecode.get() else BY_SOURCE + digest


def how_it_differs(kind: type, stored: str) -> str | None:
    """From the class that had the `stored` fingerprint, if it does."""
    if stored.startswith(BY_SOURCE):
        return None if stored == fingerprint(kind) else "has changed"
    with as_release_2():
        return None if stored == fingerprint(kind) else "has changed, or Python's version has,"
