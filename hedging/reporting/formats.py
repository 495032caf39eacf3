"""CSV and LaTeX in which a user's text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an optional argument
    "*": "{*}",
    "α": r"$\alpha$",
    "±": r"$\pm$",
    "–": "--",
    "\n": " ",
    "\r": " ",
}


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [
            f"'{x}" if isinstance(x, str) and x.lstrip(" ").startswith(FORMULA_STARTS) else x
            for x in row
        ]
        for row in [header, *rows]
    )
    return buffer.getvalue()


def latex_escape(text: str) -> str:
    return "".join(LATEX.get(character, character) for character in text)


def latex_table(
    caption: str, header: Sequence[str], rows: Iterable[Sequence[str]], labels: int
) -> str:
    """A booktabs table whose first `labels` columns are text."""
    lines = [" & ".join(map(latex_escape, row)) + r" \\" for row in [header, *rows]]
    alignment = "l" * labels + "r" * (len(header) - labels)
    body = [r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"]
    opening = [r"\begin{table}", r"\centering\scriptsize", rf"\begin{{tabular}}{{{alignment}}}"]
    closing = [r"\end{tabular}", rf"\caption{{{latex_escape(caption)}}}", r"\end{table}", ""]
    return "\n".join([*opening, *body, *closing])
