"""Prepares a command line for Hydra, whose grammar rejects much that file names contain."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from hedging.runs.folder import run_folders

TEXT_KEYS = {
    *("output_dir", "name", "run", "prices", "rates", "assets", "tickers", "start", "end"),
    *("tracking.uri", "tracking.experiment", "encoding", "decimal", "sheet"),
}
MULTIRUN = ("-m", "--multirun")


def quote(text: str) -> str:
    """`text` as a value that Hydra and OmegaConf both leave as it is."""
    return QuotedString(escape(text), Quote.single).with_quotes()


def escape(text: str) -> str:
    *parts, last = text.split("${")
    doubled = [part + "\\" * (len(part) - len(part.rstrip("\\"))) for part in parts]
    return "\\${".join([*doubled, last])


def unquote(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if quoted else text


def output_dir(arguments: Sequence[str]) -> Path:
    given = [unquote(a.partition("=")[2]) for a in arguments if a.startswith("output_dir=")]
    return Path(given[-1] if given else "outputs").expanduser().resolve()


def prepare(arguments: Sequence[str], all_runs: bool) -> list[str]:
    """Quote the text values. With `all_runs`, `run=all` becomes a sweep over the finished runs."""
    multirun, prepared = any(flag in arguments for flag in MULTIRUN), []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if equals and key in TEXT_KEYS and value != "null":
            values = [unquote(value)]
            if all_runs and argument == "run=all":
                found = [str(f.path) for f in run_folders(output_dir(arguments)) if f.finished]
                values, multirun = found or values, multirun or bool(found)
            elif key == "run" and multirun and not Path(values[0]).exists():
                values = [unquote(part) for part in value.split(",")]
            argument = f"{key}={','.join(map(quote, values))}"
        if argument not in MULTIRUN:
            prepared.append(argument)
    return ["--multirun"] * multirun + prepared
