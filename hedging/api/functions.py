"""Train, load and calibrate from Python."""

import os
from collections.abc import Sequence
from typing import Any

from hedging.api.keywords import config_of
from hedging.api.run import Run
from hedging.contracts import Derivative
from hedging.core.errors import InputError
from hedging.core.hardware import as_a_guest, borrowed, choose_device, default_threads
from hedging.markets import Market
from hedging.runs.config import Spec
from hedging.runs.schema import outside_classes
from hedging.runs.workspace import split_workspace, take


@as_a_guest()
def fit(market: Market | str = "banks", contract: Derivative | str = "call", **keys: Any) -> Run:
    """Train a hedge, test it beside the baselines, and store it. A finished run is reused.

    The keywords are the `train` command's top-level keys, with its defaults. A group such as `risk`
    or `trainer` takes a preset's name, an object, or a dict of the keys to change.

    Examples:
        >>> run = hedging.fit("gbm", contracts.Call(days=5), objective="static", **small)
        >>> round(run.result["premium"], 2)
        1.12
    """
    from hedging.workflows import train

    config = config_of("train", {"market": market, "contract": contract, **keys})
    workspace, config = split_workspace(config)
    options = take(train.Options, config)
    spec = Spec.from_config(config, workspace.classes)
    with borrowed(workspace.threads or default_threads(spec.trainer.uses_many_threads)):
        trained = train.train(spec, workspace, options, choose_device(workspace.device))
    trusted = (*workspace.classes, *outside_classes(spec))
    shared = {"threads": workspace.threads, "tracking": vars(workspace.tracking)}
    return Run(trained.folder.path, workspace.device, trusted, shared)


def load(
    folder: str | os.PathLike[str], device: str = "cpu", trusted: Sequence[type] | type = ()
) -> Run:
    """Open a finished run. `trusted` lists the classes from outside that it was trained with.

    Examples:
        >>> hedging.load(run.folder).assets
        ('stock',)
    """
    return Run(folder, device, [trusted] if isinstance(trusted, type) else trusted)


@as_a_guest()
def fit_market(prices: Any = None, name: str = "fitted", **keys: Any) -> Market:
    """Calibrate a market to daily closes: a DataFrame by date and asset, or a file.

    The keywords are the `calibrate` command's keys. The market is stored under `name` too, but only
    if `output_dir` is given.

    Examples:
        >>> hedging.fit_market(closes, model="gjr", rate=0).assets
        ('AAA',)
    """
    from hedging.workflows import calibrate

    keys = {"model": "surface", **keys} if keys.get("quotes") is not None else keys
    config = config_of("calibrate", {"prices": prices, "name": name, **keys})
    workspace, config = split_workspace(config)
    with borrowed(1):
        found = calibrate.calibrate(config)
    if "output_dir" in keys:
        calibrate.store(found, workspace.root)
    return found.market


def equal_risk_price(short: Run, long: Run) -> float:
    """The premium at which the seller and the buyer, each hedging, are left with the same risk.

    Examples:
        >>> bought = fit("gbm", contracts.Call(days=5, quantity=-1))
        >>> round(hedging.equal_risk_price(run, bought))
        1
    """
    seller, buyer = short.spec, long.spec.opposite()
    terms = (
        "market",
        "contract",
        "measure",
        "objective",
        "review_every",
        "transaction_cost",
        "hedges",
        "trade_every",
        "observe_pnl",
    )
    differing = [name for name in terms if getattr(seller, name) != getattr(buyer, name)]
    if differing or seller.contract.quantity < 0:
        raise InputError(
            "an equal-risk price needs two runs on one problem: the first with a positive "
            "contract.quantity, and the second with its negative"
            + f". These differ in {', '.join(differing)}"
            * bool(differing)
        )
    return (short.least_premium - long.least_premium) / 2
