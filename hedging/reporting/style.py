"""What all figures share."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from hedging.core.storage import write_bytes

STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlesize": 10,
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
}

COLOURS = {
    "log": "#0072b2",
    "power03": "#56b4e9",
    "arcsinh": "#009e73",
    "arctan": "#d55e00",
    "rational": "#e69f00",
    "arcsin": "#cc79a7",
    "static": "#000000",
    "no_hedge": "#b2182b",
    "covered_call": "#1b7837",
    "covered_put": "#1b7837",
    "delta": "#777777",
    "whalley_wilmott": "#8c6d31",
}


@contextmanager
def styled() -> Iterator[None]:
    """Around anything that draws. The caller's own settings come back afterwards."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def colour(model: str) -> str:
    return COLOURS.get(model, "#6a3d9a")


def literal(text: str) -> str:
    """A user's text for a plot, where a pair of dollar signs would start a formula."""
    return text.replace("$", r"\$")


def canvas(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


@styled()
def laid_out(figure: Figure) -> Figure:
    """With its layout fixed. Until then, each file that is made of it takes two drawings."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    return figure


@styled()
def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=130)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_bytes(path, render(figure, path.suffix[1:]))
