"""A run's objects from overrides, as the train command builds them."""

import math
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from hedging.runs.config import Spec, split_workspace, take
from hedging.runs.places import ROOT
from hedging.runs.pricers import cached_pricer
from hedging.runs.training import Options

CPU = torch.device("cpu")
CACHE = Path("outputs/benchmarks")


def spec_of(*overrides):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = OmegaConf.to_container(compose("train", list(overrides)), resolve=True)
    _, config = split_workspace(config)
    take(Options, config)
    return Spec.from_config(config)


def pricer_of(spec):
    return cached_pricer(spec, CACHE, CPU, math.inf)


def trainer_of(spec, compiled=False):
    return spec.trainer.build(spec.task(pricer_of(spec), CPU, compiled))
