"""A run's objects from overrides, as the train command builds them."""

import math
from pathlib import Path

import torch

from hedging.runs import presets
from hedging.runs.config import Spec
from hedging.runs.workspace import split_workspace, take
from hedging.workflows.pricers import cached_pricer
from hedging.workflows.train import Options

CPU = torch.device("cpu")
CACHE = Path("outputs/benchmarks")


def spec_of(*overrides):
    implied = presets.implied_trainer(dict(x.split("=", 1) for x in overrides))
    _, config = split_workspace(presets.resolved(presets.compose("train", [*implied, *overrides])))
    take(Options, config)
    return Spec.from_config(config)


def pricer_of(spec):
    return cached_pricer(spec, CACHE, CPU, math.inf)


def epochs_of(trainer):
    """Runs them one at a time, until it has converged."""
    for epoch in range(trainer.epochs):
        if trainer.converged:
            return
        yield trainer.run_epoch(epoch)


def trainer_of(spec, compiled=False):
    return spec.trainer.build(spec.task(pricer_of(spec), CPU, compiled))
