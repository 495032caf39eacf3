"""Tests a trained policy beside the baselines, and stores what a finished run holds."""

from typing import Any

import torch
from torch import Tensor

from hedging.core.errors import Diverged
from hedging.evaluation.terminal import fixed_start_risk, statistics, terminal_losses
from hedging.risk import CVaR, RiskMeasure
from hedging.runs.agent import with_baselines
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.runs.storage import write_json, write_tensors
from hedging.workflows.epochs import EpochLoop

# A hedge counts as diverged when its risk is this many times that of the worst baseline.
WORSE_THAN_ANY = 2.0


def _require_sane(losses: dict[str, Tensor], risk: RiskMeasure, size: float) -> None:
    judge = CVaR() if isinstance(risk, CVaR) else risk
    own, *others = (float(judge(x.double())) for x in losses.values())
    if not own <= WORSE_THAN_ANY * max(*others, 0) + 0.01 * size:
        raise Diverged(
            f"training diverged: the hedge's {'CVaR95' if judge != risk else 'risk'} is {own:.4g}, "
            f"and the worst baseline's {max(others):.4g}"
        )


@torch.no_grad()
def store_result(loop: EpochLoop, folder: RunFolder) -> None:
    spec, pricer, trainer, device = loop.spec, loop.task.pricer, loop.trainer, loop.task.device
    settings, problem, risk = spec.evaluation, spec.problem(), spec.measure
    paths = problem.paths(settings.paths, settings.rng("test", device))
    losses = terminal_losses(with_baselines(trainer.policy), pricer, paths)
    losses = {name: x.cpu() for name, x in losses.items()}
    _require_sane(losses, risk, problem.size)
    rows = {
        name: statistics(x, spec.alpha, settings.resamples, settings.seed)
        | {"risk": float(risk(x.double()))}
        for name, x in losses.items()
    }
    premium = float(problem.premium(loop.start, pricer))
    result: dict[str, Any] = {"alpha": spec.alpha, "premium": premium}
    result |= {"objective": spec.objective, "measure": risk.label, "device": device.type}
    if (error := getattr(pricer, "standard_error", None)) is not None:
        result["premium_se"] = abs(problem.contract.quantity) * float(error)
    weights = {"policy": trainer.policy.state_dict(), "pricer": pricer.state_dict()}
    if trainer.critic:
        weights["critic"] = trainer.critic.state_dict()
        uncovered = float(trainer.critic.start_value(loop.start, pricer))
        result["dynamic_risk"] = uncovered + premium
    else:
        rng = settings.rng("fixed", device)
        uncovered, error, _ = fixed_start_risk(trainer.policy, pricer, risk, settings.paths, rng)
        result["least_premium_se"] = error / problem.ledger.growth**spec.contract.days
    # Cash at the start takes its own worth at expiry off the risk.
    result["least_premium"] = premium + uncovered / problem.ledger.growth**spec.contract.days
    result |= {"terminal": rows.pop(OWN_POLICY), "baselines": rows, "paths": settings.paths}
    write_tensors(folder.weights, weights)
    write_tensors(folder.losses, losses)
    write_json(folder.history, {"epochs": loop.history})
    write_json(folder.result, {**result, "seconds": loop.seconds})
