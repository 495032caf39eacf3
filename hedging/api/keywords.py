"""Turns a call's keywords into the config that the command would have composed."""

import datetime
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hedging.core.errors import InputError, require
from hedging.core.settings import Settings
from hedging.runs import presets
from hedging.runs.schema import flatten
from hedging.trainers import Recipe, Static

LISTS_OF_TEXT = ("assets", "observations", "splits", "dividends", "trade_names", "trade_words")


def _is_whole(value: Any) -> bool:
    """Whether it replaces a group's preset, rather than changing some of its keys."""
    return not isinstance(value, Mapping) or bool({"kind", "_target_"} & value.keys())


def _set(config: dict[str, Any], key: str, value: Any) -> None:
    *groups, name = key.split(".")
    for group in groups:
        config = config.get(group)  # type: ignore[assignment]
        require(isinstance(config, dict), key, "must lie in a preset's group of keys", "not there")
    if name not in config:
        raise InputError(f"{key} is not a key; the keys there are {', '.join(config)}")
    config[name] = os.fspath(value) if isinstance(value, os.PathLike) else value


def as_typed(key: str, value: Any) -> Any:
    """Dates, and lists of names or dates, as the text that a command takes."""
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d}"
    if key in LISTS_OF_TEXT and not isinstance(value, str | None):
        return ",".join(str(as_typed("", item)) for item in value)
    return value


def config_of(command: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A group takes a preset's name, an object, or a dict of the keys to change."""
    groups = presets.GROUPS if command == "train" else ()
    chosen = {k: x for k, x in keywords.items() if k in groups and x is not None and _is_whole(x)}
    changes = flatten(
        {k: x for k, x in keywords.items() if k not in chosen and (k not in groups or x)}
    )
    names = {key: x for key, x in chosen.items() if isinstance(x, str)}
    for key, name in names.items():
        require(re.fullmatch(r"[\w-]+", name), key, "must be a preset's name", repr(name))
    output_dir = Path(keywords.get("output_dir") or "outputs").expanduser().resolve()
    presets.require_plain_markets(output_dir, [names.get("market", "")], [])
    overrides = presets.implied_trainer(chosen | changes) + [f"{k}={x}" for k, x in names.items()]
    config = presets.compose(command, overrides, output_dir)
    if "days" in (contract := config.get("contract") or {}):  # a book's legs refer to it
        contract["days"] = int(changes.get("contract.days", contract["days"]))
    config = presets.resolved({key: None if x == "???" else x for key, x in config.items()})
    for key in chosen.keys() - names.keys():
        value = chosen[key]
        if isinstance(value, type):
            raise InputError(f"{key} must be an object and not a class: write {value.__name__}()")
        if key == "trainer":
            require(
                isinstance(value, Recipe), key, "must be a preset's name or a trainer", repr(value)
            )
            config["trainer"][value.objective], config["objective"] = value, value.objective
            if type(value) is Static and keywords.get("review_every", 1) > 1:
                config["objective"] = "dynamic"  # its settings serve the reviews too
        else:
            config[key] = [value] if key == "hedges" and isinstance(value, Settings) else value
    for key, value in changes.items():
        _set(config, key, value)
    if isinstance(recipe := chosen.get("trainer"), Recipe) and config["review_every"] == 1:
        rule = f"must be {recipe.objective} for {type(recipe).__name__}"
        require(config["objective"] == recipe.objective, "objective", rule, config["objective"])
    return config
