"""Trains a pricer on first use, and keeps it by market, contract and recipe."""

from pathlib import Path

import torch

from hedging.errors import Diverged
from hedging.pricing.analytic import Pricer
from hedging.runs.config import ALGORITHM, Spec, digest, slug
from hedging.runs.progress import progress_bar
from hedging.runs.schema import dump
from hedging.runs.storage import Damaged, exclusive, read_tensors, warn, write_tensors
from hedging.tensors import Rng


def blank_pricer(spec: Spec, device: torch.device) -> Pricer:
    pricer = spec.pricer.blank(spec.market, spec.contract, Rng("pricer", device=device))
    return pricer.requires_grad_(False)


def cached_pricer(spec: Spec, output_dir: Path, device: torch.device) -> Pricer:
    pricer = blank_pricer(spec, device)
    if not pricer.state_dict():
        return pricer
    key = digest(ALGORITHM, dump(spec.market), dump(spec.contract), dump(spec.pricer))
    path = output_dir / "pricers" / f"{slug(spec.market.name)}-{key}.pt"
    with exclusive(path.with_suffix(".lock"), "waiting for another process to train the pricer"):
        if path.exists():
            try:
                pricer.load_state_dict(read_tensors(path)["pricer"])
                return pricer
            except Damaged as error:
                warn(f"{error}; training the pricer again")
        with progress_bar("pricer (first use only)") as progress:
            rng = Rng("pricer", device=device)
            weights = spec.pricer.train(spec.market, spec.contract, rng, progress).state_dict()
        if not all(weight.isfinite().all() for weight in weights.values()):
            raise Diverged("the pricer diverged; lower pricer.learning_rate")
        write_tensors(path, {"pricer": weights})
    pricer.load_state_dict(weights)
    return pricer
