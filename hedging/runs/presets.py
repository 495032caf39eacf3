"""The YAML presets, which the commands and the Python API share."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from hedging.core.console import say
from hedging.core.errors import InputError
from hedging.runs.places import ROOT, calibrated_dir

GROUPS = ("market", "contract", "hedges", "network", "risk", "scoring", "pricer", "trainer")
# The default trainer's keys that `quick` lacks.
FITTED_KEYS = ("trainer.dynamic.states", "trainer.static.smoothing", "trainer.static.optimizer")


def implied_trainer(given: Mapping[str, Any]) -> list[str]:
    """An override for settings that name no trainer but set one of `quick`'s keys.

    `quick` was the default in release 1, and such a line still means what it meant.
    """
    keys = [key.lstrip("+~") for key in given]
    if (
        "trainer" in keys
        or "review_every" in keys
        or given.get("sweeps") not in (None, "null", "grid")
    ):
        return []
    for key in keys:
        if key.startswith(("trainer.", "trainer/")) and key not in FITTED_KEYS:
            say(f"{key} is a key of quick, so this is trainer=quick; the default is trainer=fitted")
            return ["trainer=quick"]
    return []


def require_plain_markets(output_dir: Path, names: Iterable[str], trusted: Sequence[str]) -> None:
    """A calibrated market is data that may have come from anywhere, so it may name no code."""

    def code_in(data: Any) -> list[str]:
        if isinstance(data, dict):
            own = [
                str(data[key])
                for key in ("_target_", "defaults", "trusted", "hydra")
                if key in data
            ]
            return own + code_in(list(data.values()))
        return [name for item in data for name in code_in(item)] if isinstance(data, list) else []

    for name in names:
        path = calibrated_dir(output_dir) / "market" / f"{name.removesuffix('.yaml')}.yaml"
        try:
            named = code_in(yaml.safe_load(path.read_bytes())) if path.is_file() else []
        except yaml.YAMLError as error:
            raise InputError(f"{path} is damaged: {error}") from error
        for target in set(named) - set(trusted):
            raise InputError(
                f"{path} names {target!r}, and a calibrated market is never allowed to import "
                f"code. If you trust it, pass trusted={target}"
            )


def compose(
    command: str, overrides: Sequence[str], output_dir: Path | None = None
) -> dict[str, Any]:
    """A command's config. It leaves alone the global state of any Hydra app that is running."""
    from hydra._internal.config_loader_impl import ConfigLoaderImpl
    from hydra._internal.utils import create_config_search_path
    from hydra.core.config_search_path import SearchPathQuery
    from hydra.errors import HydraException
    from hydra.types import RunMode
    from omegaconf import OmegaConf

    places = create_config_search_path(f"file://{ROOT / 'conf'}")
    last = SearchPathQuery(provider="schema")  # Hydra needs that one to stay at the end
    places.prepend("sweeps", f"file://{ROOT}", last)
    if output_dir and calibrated_dir(output_dir).is_dir():
        places.prepend("calibrated", f"file://{calibrated_dir(output_dir)}", last)
    try:
        config = ConfigLoaderImpl(places).load_configuration(command, list(overrides), RunMode.RUN)
    except HydraException as error:
        raise InputError(str(error).partition("Config search path")[0].strip()) from error
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    plain: Any = OmegaConf.to_container(own, resolve=False)
    return dict(plain)


def resolved(config: dict[str, Any]) -> dict[str, Any]:
    """With its interpolations filled in."""
    from omegaconf import OmegaConf

    plain: Any = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
    return dict(plain)
