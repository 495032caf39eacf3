"""Keys that a run takes, so that one sweep can serve many runs, but that cannot change this one."""

import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import yaml

from hedging.core.errors import InputError
from hedging.pricing.fitting import PricerRecipe
from hedging.pricing.path_pricer import MonteCarlo
from hedging.runs.places import ROOT
from hedging.runs.schema import dump


@cache
def _pricer_presets() -> list[dict[str, Any]]:
    return [
        yaml.safe_load(x.read_bytes()) for x in sorted((ROOT / "conf" / "pricer").glob("*.yaml"))
    ]


def _set_by_the_user(pricer: Mapping[str, Any]) -> list[str]:
    """The keys in which it differs from the nearest preset."""
    alike = (preset for preset in _pricer_presets() if preset["kind"] == pricer.get("kind"))
    return min(
        ([k for k, x in own.items() if pricer.get(k) != x] for own in alike), key=len, default=[]
    )


def for_a_path_contract(pricer: PricerRecipe) -> PricerRecipe:
    """Its premium comes from Monte Carlo whatever the preset, with the paths that the user set."""
    keys = dump(pricer)
    for name in set(changed := _set_by_the_user(keys)) - {"paths"}:
        raise InputError(
            f"pricer.{name} has no effect on a path contract, which takes only pricer.paths"
        )
    return (
        MonteCarlo(paths=keys["paths"])
        if changed or isinstance(pricer, MonteCarlo)
        else MonteCarlo()
    )


def _idle(config: Mapping[str, Any], spec: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if isinstance(pricer := config["pricer"], Mapping) and spec["pricer"]["kind"] in (
        "analytic",
        "none",
        "quoted",
    ):
        yield from (
            (f"pricer.{x}", "this market needs no pricer") for x in _set_by_the_user(pricer)
        )
    if config["transaction_cost"] not in (0, 0.001) and all(x["cost"] for x in spec["hedges"]):
        yield "transaction_cost", "every instrument has a cost of its own"
    if len(spec["market"]["assets"]) == 1 and spec["market"].get("correlation") not in (
        None,
        [[0.5]],
        [[1.0]],
    ):
        yield "market.correlation", "there is one asset"


def warn_of_idle_keys(config: Mapping[str, Any], spec: Mapping[str, Any]) -> None:
    """`config` is what the user composed, and `spec` the run's settings as plain data."""
    for key, reason in _idle(config, spec):
        warnings.warn(f"{key} has no effect: {reason}", stacklevel=2)
