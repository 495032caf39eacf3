"""Small conversions of text."""

import re


def listed(text: str) -> list[str]:
    """The items of `a,b` or `[a,b]`."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    return [item.strip().strip("'\"") for item in inner.split(",") if item.strip()]


def slug(text: str) -> str:
    """A short piece of a file name that cannot leave its folder."""
    return re.sub(r"[^\w.]+", "_", text).strip("._")[:40] or "_"


def escape(text: str) -> str:
    """So that OmegaConf takes no ${...} in it for a reference."""
    *parts, last = text.split("${")
    doubled = [part + "\\" * (len(part) - len(part.rstrip("\\"))) for part in parts]
    return "\\${".join([*doubled, last])
