"""Tests a trained policy beside the baselines, and stores what a finished run holds."""

from typing import Any

import torch
from torch import Tensor

from hedging.errors import Diverged
from hedging.evaluation.terminal import statistics, terminal_losses
from hedging.risk.cvar import cvar
from hedging.runs.agent import with_baselines
from hedging.runs.epochs import EpochLoop
from hedging.runs.folder import OWN_POLICY
from hedging.runs.storage import write_json, write_tensors

# A hedge counts as diverged when its risk is this many times that of the worst baseline.
WORSE_THAN_ANY = 2.0


def _require_sane(losses: dict[str, Tensor], size: float) -> None:
    own, *others = (float(cvar(x, 0.95)) for x in losses.values())
    if not own <= WORSE_THAN_ANY * max(others) + 0.01 * size:
        raise Diverged(
            f"training diverged: the hedge's CVaR95 is {own:.4g}, "
            f"and the worst baseline's {max(others):.4g}"
        )


@torch.no_grad()
def store_result(loop: EpochLoop) -> None:
    spec, pricer, trainer, folder = loop.spec, loop.task.pricer, loop.trainer, loop.folder
    settings = spec.evaluation
    paths = spec.problem().paths(settings.paths, settings.rng("test", loop.task.device))
    losses = terminal_losses(with_baselines(trainer.policy), pricer, paths)
    losses = {name: x.cpu() for name, x in losses.items()}
    _require_sane(losses, loop.size)
    rows = {
        name: statistics(x, spec.alpha, settings.resamples, settings.seed)
        for name, x in losses.items()
    }
    premium = float(pricer(loop.start, spec.contract.days))
    result: dict[str, Any] = {"alpha": spec.alpha, "premium": premium}
    weights = {"policy": trainer.policy.state_dict(), "pricer": pricer.state_dict()}
    if trainer.critic:
        weights["critic"] = trainer.critic.state_dict()
        result["dynamic_risk"] = float(trainer.critic.start_value(loop.start, pricer)) + premium
    result |= {"terminal": rows.pop(OWN_POLICY), "baselines": rows, "paths": settings.paths}
    write_tensors(folder.weights, weights)
    write_tensors(folder.losses, losses)
    write_json(folder.history, {"epochs": loop.history})
    write_json(folder.result, {**result, "seconds": loop.seconds})
