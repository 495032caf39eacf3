"""Messages and progress, on stderr."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

Progress = Callable[[float], None]  # told the share of the work that is done
LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)  # a plain print would run into a progress bar


def warn(message: str) -> None:
    say(f"warning: {message}")


@contextmanager
def progress_bar(title: str, done: float = 0.0) -> Iterator[Callable[..., None]]:
    """Yields a function that takes the share of the work done, and perhaps a note."""
    pause = 0.5 if sys.stderr.isatty() else 15  # keep log files short
    with tqdm(
        desc=title, total=1.0, initial=done, bar_format=LAYOUT, mininterval=pause, miniters=0
    ) as bar:

        def advance(share: float, note: str | None = None) -> None:
            if note is not None:
                bar.set_postfix_str(note, refresh=False)
            bar.update(min(share, 1 - 1e-12) - bar.n)

        yield advance


def text_table(header: list[str], rows: list[list[str]]) -> str:
    """Aligned columns for a terminal."""
    lines = [[printable(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in lines
    )


def printable(text: str) -> str:
    """Control characters in users' names are shown, not obeyed."""
    return text if text.isprintable() else repr(text)[1:-1]
