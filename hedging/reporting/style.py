"""What all figures and tables share."""

import io
import warnings
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from hedging.runs.storage import write_bytes

matplotlib.rcParams.update(
    {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.titlesize": 10,
        "grid.alpha": 0.25,
        "font.size": 9,
        "legend.frameon": False,
    }
)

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
NAMES = {
    "run": "this run",
    "no_hedge": "no hedge",
    "delta": "delta hedge",
    "whalley_wilmott": "Whalley-Wilmott",
    "covered_call": "covered call",
    "covered_put": "covered put",
}


def colour(model: str) -> str:
    return COLOURS.get(model, "#6a3d9a")


def display(model: str) -> str:
    return NAMES.get(model, model)


def number(value: float | None, digits: int = 2) -> str:
    if value is None:
        return "–"
    return f"{value:.{digits}f}" if abs(value) < 1e4 else f"{value:.2g}"


def literal(text: str) -> str:
    """A user's text for a plot, where a pair of dollar signs would start a formula."""
    return text.replace("$", r"\$")


def canvas(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format=kind, dpi=130)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_bytes(path, render(figure, path.suffix[1:]))


def text_table(header: list[str], rows: list[list[str]]) -> str:
    """Aligned columns for a terminal. Control characters in users' names are shown, not obeyed."""
    lines = [[c if c.isprintable() else repr(c)[1:-1] for c in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in lines
    )
