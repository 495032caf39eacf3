"""Prepares a command line for Hydra, whose grammar rejects much that file names contain."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from hedging.core.text import escape
from hedging.runs.folder import run_folders

TEXT_KEYS = {
    *("output_dir", "name", "run", "prices", "rates", "assets", "tickers", "start", "end"),
    *("tracking.uri", "tracking.experiment", "encoding", "decimal", "sheet", "trusted"),
    *("column", "rate_column", "baskets", "written_on", "expires_on", "trades", "short", "long"),
    *(
        "market.file",
        "quotes",
        "quote_date",
        "splits",
        "dividends",
        "observations",
        "exchange",
        "trade_date",
    ),
    *("trade_symbol", "trade_quantity", "trade_side", "trade_words", "trade_names"),
}
# Their commas make a list even in a sweep.
LISTS = {
    *("output_dir", "trusted", "rules", "baskets", "observations", "splits", "dividends"),
    *("trade_words", "trade_names"),
}
TRAINING_KEYS = {
    *("market", "hedges", "network", "risk", "scoring", "pricer", "trainer", "alpha", "objective"),
    *("transaction_cost", "trade_every", "review_every", "observe_pnl", "perturb_starts", "seed"),
    *("evaluation", "name", "overwrite", "compile", "checkpoint_seconds"),
}
SHEET_WORDS = ("contract.option", "contract.knock", "contract.watched", "contract.underlying")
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


def _swept(key: str, value: str, command: str) -> list[str]:
    """The values that a text key takes in a sweep. Brackets or quotes keep a list together."""
    listing = key in LISTS or (key in ("assets", "tickers") and command != "calibrate")
    if listing or Path(value).exists():
        return [value]
    if found := re.fullmatch(r"range\((\d+),\s*(\d+)(?:,\s*(\d+))?\)", value):
        return [str(x) for x in range(int(found[1]), int(found[2]), int(found[3] or 1))]
    inner = re.sub(r"^choice\((.*)\)$", r"\1", value)
    return re.findall(r"""(?:'[^']*'|"[^"]*"|\[[^]]*]|[^,])+""", inner) or [value]


def prepare(arguments: Sequence[str], command: str) -> list[str]:
    """Quote the text values. For `validate`, `run=all` becomes a sweep over the finished runs."""
    multirun, prepared = any(flag in arguments for flag in MULTIRUN), []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        named = key == "rules" and value[:1] not in "[{"
        if equals and (key in TEXT_KEYS or named) and value != "null":
            values = _swept(key, value, command) if multirun else [value]
            texts = [x if x == "null" else quote(unquote(x)) for x in values]
            if command == "validate" and argument == "run=all":
                found = [str(f.path) for f in run_folders(output_dir(arguments)) if f.finished]
                texts, multirun = [*map(quote, found)] or texts, multirun or bool(found)
            argument = f"{key}={','.join(texts)}"
        if argument not in MULTIRUN:
            prepared.append(argument)
    return ["--multirun"] * multirun + prepared


def swept_keys(overrides: Sequence[str]) -> list[str]:
    try:
        parsed = OverridesParser.create().parse_overrides(list(overrides))
    except HydraException:  # Hydra will say what is wrong
        return []
    return [one.key_or_group for one in parsed if one.is_sweep_override()]


def joined_name(name: str, values: Sequence[str]) -> str:
    """A market's name that holds these values, or a digest of those that it cannot."""
    whole = "-".join([name, *values])
    if re.fullmatch(r"[A-Za-z0-9_-]{1,60}", whole):
        return whole
    words = (re.sub(r"[^A-Za-z0-9_-]+", "_", PurePath(x).name).strip("_") for x in values)
    return f"{'-'.join([name, *words])[:53]}-{hashlib.sha256(whole.encode()).hexdigest()[:6]}"


def flags_first(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags with their values, and the overrides: argparse wants those in one stretch."""
    flags: list[str] = []
    overrides: list[str] = []
    for argument in arguments:
        is_value = flags and flags[-1] in FLAGS_WITH_A_VALUE and "=" not in argument
        (flags if argument.startswith("-") or is_value else overrides).append(argument)
    return flags, overrides


def implied_model(command: str, overrides: list[str]) -> list[str]:
    """A command that fits a market fits a surface when it is given quotes."""
    given = settings(overrides)
    fits = command in ("calibrate", "walk_forward", "hedge") and "run" not in given
    return ["model=surface"] * (
        fits and given.get("quotes", "null") != "null" and "model" not in given
    ) + overrides


def gather_training(overrides: Sequence[str]) -> list[str]:
    """For `hedge`: the keys that only its training takes go into one list."""
    own, training = [], []
    for override in overrides:
        key = override.partition("=")[0].lstrip("+~")
        if key == "contract":
            own.append(f"kind={override.partition('=')[2]}")
        elif key in SHEET_WORDS:
            own.append(override.removeprefix("contract."))
        elif re.split("[./@]", key)[0] in TRAINING_KEYS or key.startswith("contract."):
            training.append(override)
        else:
            own.append(override)
    return own + [f"train=[{','.join(map(quote, training))}]"] * bool(training)


def settings(overrides: Sequence[str]) -> dict[str, str]:
    return {key: unquote(value) for key, _, value in (o.partition("=") for o in overrides)}
