"""Prepares a command line for Hydra, whose grammar rejects much that file names contain."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from hedging.core.text import escape
from hedging.runs.folder import run_folders

TEXT_KEYS = {
    *("output_dir", "name", "run", "prices", "rates", "assets", "tickers", "start", "end"),
    *("tracking.uri", "tracking.experiment", "encoding", "decimal", "sheet", "trusted"),
    *("column", "rate_column", "baskets", "written_on", "expires_on", "trades", "short", "long"),
    "market.file",
}
FLAGS_WITH_A_VALUE = {
    *("--cfg", "-c", "--package", "-p", "--info", "-i", "--config-dir", "-cd"),
    *("--config-path", "-cp", "--config-name", "-cn"),
}
MULTIRUN = ("-m", "--multirun")


def quote(text: str) -> str:
    """`text` as a value that Hydra and OmegaConf both leave as it is."""
    return QuotedString(escape(text), Quote.single).with_quotes()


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
        named = key == "rules" and value[:1] not in "[{"
        if equals and (key in TEXT_KEYS or named) and value != "null":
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


def flags_first(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags with their values, and the overrides: argparse wants those in one stretch."""
    flags: list[str] = []
    overrides: list[str] = []
    for argument in arguments:
        is_value = flags and flags[-1] in FLAGS_WITH_A_VALUE and "=" not in argument
        (flags if argument.startswith("-") or is_value else overrides).append(argument)
    return flags, overrides


def settings(overrides: Sequence[str]) -> dict[str, str]:
    return {key: unquote(value) for key, _, value in (o.partition("=") for o in overrides)}
