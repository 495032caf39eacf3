"""Trains a pricer on first use, and keeps it by market, contract and recipe."""

import time
from pathlib import Path

import torch

from hedging.core.console import progress_bar, say
from hedging.core.errors import Diverged
from hedging.core.storage import exclusive, read_if_whole, remove_partials, write_tensors
from hedging.core.tensors import Rng
from hedging.core.text import slug
from hedging.pricing.analytic import Pricer
from hedging.pricing.fitting import Fitting
from hedging.runs.agent import blank_pricer
from hedging.runs.config import Spec, identity_of
from hedging.runs.corrections import PATH_PREMIUM, corrections

LEAST_CHECKPOINT_SECONDS = 5.0


def cached_pricer(
    spec: Spec, output_dir: Path, device: torch.device, checkpoint_seconds: float
) -> Pricer:
    pricer = blank_pricer(spec, device)
    if not pricer.state_dict():
        return pricer
    revised = [name for name in corrections(spec.problem()) if name == PATH_PREMIUM]
    key = identity_of(spec.priced_by, pricer.contract, spec.pricer, *revised)
    path = output_dir / "pricers" / f"{slug(spec.priced_by.name)}-{key}.pt"
    # A generator's state suits one kind of device only.
    checkpoint = path.with_name(f"{path.stem}-{device.type}-checkpoint.pt")
    with exclusive(path.with_suffix(".lock"), "waiting for another process to train the pricer"):
        remove_partials(path.parent, path.stem)
        stored = read_if_whole(path, "training the pricer again")
        if stored is None:
            fitting = spec.pricer.fitting(
                spec.priced_by, pricer.contract, Rng("pricer", device=device)
            )
            assert fitting is not None
            _fit(fitting, checkpoint, checkpoint_seconds)
            stored = {"pricer": fitting.pricer.state_dict()}
            if not all(weight.isfinite().all() for weight in stored["pricer"].values()):
                checkpoint.unlink(missing_ok=True)
                raise Diverged("the pricer diverged; lower pricer.learning_rate")
            write_tensors(path, stored)
        checkpoint.unlink(missing_ok=True)
    pricer.load_state_dict(stored["pricer"])
    return pricer


def _fit(fitting: Fitting, checkpoint: Path, checkpoint_seconds: float) -> None:
    if state := read_if_whole(checkpoint, "training the pricer from the start"):
        fitting.load_state_dict(state)
        say("resuming the pricer's training")
    saved = time.monotonic()
    with progress_bar("pricer (first use only)") as progress:
        for share in fitting.steps():
            progress(share)
            # Its steps take milliseconds, and a checkpoint holds all of the examples.
            if time.monotonic() - saved >= max(checkpoint_seconds, LEAST_CHECKPOINT_SECONDS):
                write_tensors(checkpoint, fitting.state_dict())
                saved = time.monotonic()
