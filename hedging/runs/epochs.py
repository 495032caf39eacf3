"""Runs a trainer's epochs with checkpoints, then tests its policy and stores the result."""

import math
import time
from typing import Any

import torch

from hedging.errors import Diverged
from hedging.evaluation.terminal import statistics, terminal_losses
from hedging.policies.baselines import baselines
from hedging.risk.cvar import cvar
from hedging.runs.config import Spec
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.runs.progress import progress_bar
from hedging.runs.storage import (
    Damaged,
    read_tensors,
    say,
    warn,
    write_json,
    write_tensors,
)
from hedging.runs.tracking import History, Tracker
from hedging.tensors import Rng
from hedging.trainers.base import Task, Trainer

# A figure counts as diverged when it is this many times the basket and the strike together.
BLOW_UP = 100.0
# So does a hedge whose risk is this many times that of the worst baseline.
WORSE_THAN_ANY = 2.0


class EpochLoop:
    def __init__(self, spec: Spec, task: Task, folder: RunFolder) -> None:
        self.spec, self.task, self.folder = spec, task, folder
        self.trainer: Trainer = spec.trainer.build(task)
        self.history: History = []
        self.began = time.monotonic()
        self.start = spec.market.start(1, task.device)
        self.ceiling = BLOW_UP * (
            float(spec.contract.basket(self.start.spot)) + spec.contract.strike
        )

    def run(self, tracker: Tracker, checkpoint_seconds: float) -> None:
        self._resume()
        epochs, saved, note = self.trainer.epochs, time.monotonic(), ""
        with progress_bar(self.spec.label, len(self.history) / epochs) as progress:
            for epoch in range(len(self.history), epochs):
                row = self._epoch(epoch)
                self.history.append(row)
                if time.monotonic() - saved >= checkpoint_seconds or epoch == epochs - 1:
                    self._checkpoint()
                    tracker.curves(self.history)
                    saved = time.monotonic()
                if "test/cvar" in row:
                    note = f"test CVaR {row['test/cvar']:.2f}"
                progress((epoch + 1) / epochs, note)
        self._finish()

    def _resume(self) -> None:
        if not self.folder.checkpoint.exists():
            return
        try:
            saved = read_tensors(self.folder.checkpoint)
        except Damaged as error:
            warn(f"{error}; training from the start")
            return
        self.trainer.load_state_dict(saved["trainer"])
        self.task.pricer.load_state_dict(saved["pricer"])
        self.history = saved["history"]
        self.began -= saved["seconds"]
        say(f"resuming after epoch {len(self.history)} of {self.trainer.epochs}")

    def _checkpoint(self) -> None:
        state = {"trainer": self.trainer.state_dict(), "pricer": self.task.pricer.state_dict()}
        seconds = time.monotonic() - self.began
        write_tensors(
            self.folder.checkpoint, {**state, "history": self.history, "seconds": seconds}
        )

    def _epoch(self, epoch: int) -> dict[str, float]:
        row = {f"train/{key}": float(x) for key, x in self.trainer.run_epoch(epoch).items()}
        period = self.spec.trainer.monitor_period
        if period and (epoch % period == 0 or epoch == self.trainer.epochs - 1):
            row |= self._monitor()
        for key, value in row.items():
            if not math.isfinite(value) or (key == "test/critic" and abs(value) > self.ceiling):
                raise Diverged(f"training diverged: {key} is {value:.4g} in epoch {epoch}")
        outside = "train/outside_domain"
        if row.get(outside) and not any(earlier.get(outside) for earlier in self.history):
            warn(
                f"{row[outside]:.2%} of the critic's forecasts fell below the score's domain "
                "in epoch "
                f"{epoch} and are being pulled back; if {outside} stays up, raise scoring.offset"
            )
        return {"epoch": epoch, **row}

    @torch.no_grad()
    def _monitor(self) -> dict[str, float]:
        settings, task = self.spec.evaluation, self.task
        rng = Rng(settings.seed, "monitor", device=task.device)
        paths = self.spec.problem().paths(settings.monitor_paths, rng)
        losses = terminal_losses({OWN_POLICY: self.trainer.policy}, task.pricer, paths)[OWN_POLICY]
        row = {"pnl_mean": -losses.mean(), "pnl_std": losses.std(), "cvar_95": cvar(losses, 0.95)}
        row["cvar"] = cvar(losses, task.alpha)
        if self.trainer.critic:
            row["critic"] = self.trainer.critic.start_value(self.start, task.pricer)
        return {f"test/{key}": float(value) for key, value in row.items()}

    @torch.no_grad()
    def _finish(self) -> None:
        spec, task, critic, settings = (
            self.spec,
            self.task,
            self.trainer.critic,
            self.spec.evaluation,
        )
        policies = {OWN_POLICY: self.trainer.policy, **baselines(task.problem)}
        paths = spec.problem().paths(settings.paths, Rng(settings.seed, "test", device=task.device))
        losses = {k: x.cpu() for k, x in terminal_losses(policies, task.pricer, paths).items()}
        own, *others = (float(cvar(x, 0.95)) for x in losses.values())
        if not own <= WORSE_THAN_ANY * max(others) + 1e-4 * self.ceiling:
            raise Diverged(
                f"training diverged: the hedge's CVaR95 is {own:.4g}, "
                f"and the worst baseline's {max(others):.4g}"
            )
        rows = {
            k: statistics(x, spec.alpha, settings.resamples, settings.seed)
            for k, x in losses.items()
        }
        premium = float(task.pricer(self.start, spec.contract.days))
        result: dict[str, Any] = {"alpha": spec.alpha, "premium": premium}
        weights = {"policy": self.trainer.policy.state_dict(), "pricer": task.pricer.state_dict()}
        if critic:
            weights["critic"] = critic.state_dict()
            result["dynamic_risk"] = float(critic.start_value(self.start, task.pricer)) + premium
        result |= {"terminal": rows.pop(OWN_POLICY), "baselines": rows, "paths": settings.paths}
        write_tensors(self.folder.weights, weights)
        write_tensors(self.folder.losses, losses)
        write_json(self.folder.history, {"epochs": self.history})
        write_json(self.folder.result, {**result, "seconds": time.monotonic() - self.began})
