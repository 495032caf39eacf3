"""Runs a trainer's epochs, with checkpoints and a watch for divergence."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import torch

from hedging.core.console import progress_bar, say, warn
from hedging.core.errors import Diverged
from hedging.core.storage import read_if_whole, write_tensors
from hedging.episode import episodes
from hedging.evaluation.terminal import policy_losses
from hedging.risk.cvar import cvar
from hedging.runs.config import Spec
from hedging.trainers.base import Task, Trainer

# A figure counts as diverged when it is this many times the basket and the strike together.
BLOW_UP = 100.0
History = list[dict[str, float]]  # one row an epoch


class EpochLoop:
    def __init__(self, spec: Spec, task: Task, checkpoint: Path) -> None:
        self.spec, self.task, self.checkpoint = spec, task, checkpoint
        self.trainer: Trainer = spec.trainer.build(task)
        self.history: History = []
        self.began = time.monotonic()
        self.start = spec.market.initial_state(1, task.device)

    @property
    def seconds(self) -> float:
        """Spent on the run, before any interruption too."""
        return time.monotonic() - self.began

    def run(self, listener: Callable[[History], None], checkpoint_seconds: float) -> None:
        """`listener` is shown the history at each checkpoint."""
        self._resume()
        saved, note = time.monotonic(), ""
        with progress_bar(self.spec.label, self.trainer.share_done(len(self.history))) as progress:
            while not self._finished(epoch := len(self.history)):
                row = self._epoch(epoch)
                self.history.append(row)
                if time.monotonic() - saved >= checkpoint_seconds or self._finished(epoch + 1):
                    self._checkpoint()
                    listener(self.history)
                    saved = time.monotonic()
                if "test/cvar" in row:
                    note = f"test CVaR {row['test/cvar']:.2f}"
                progress(self.trainer.share_done(epoch + 1), note)
        self.trainer.audit()

    def _finished(self, epochs: int) -> bool:
        return epochs >= self.trainer.epochs or self.trainer.converged

    def _resume(self) -> None:
        saved = read_if_whole(self.checkpoint, "training from the start")
        if saved is None:
            return
        self.trainer.load_state_dict(saved["trainer"])
        self.task.pricer.load_state_dict(saved["pricer"])
        self.history = saved["history"]
        self.began -= saved["seconds"]
        say(f"resuming after epoch {len(self.history)} of {self.trainer.epochs}")

    def _checkpoint(self) -> None:
        state = {
            "trainer": self.trainer.state_dict(),
            "pricer": self.task.pricer.state_dict(),
            "history": self.history,
            "seconds": self.seconds,
        }
        write_tensors(self.checkpoint, state)

    def _epoch(self, epoch: int) -> dict[str, float]:
        row = {f"train/{key}": float(x) for key, x in self.trainer.run_epoch(epoch).items()}
        period = self.spec.trainer.monitor_period
        if period and (epoch % period == 0 or self._finished(epoch + 1)):
            row |= self._monitor()
        for key, value in row.items():
            if not math.isfinite(value) or (
                key == "test/critic" and abs(value) > BLOW_UP * self.task.problem.contract.notional
            ):
                raise Diverged(f"training diverged: {key} is {value:.4g} in epoch {epoch}")
        outside = "train/outside_domain"
        if row.get(outside) and not any(earlier.get(outside) for earlier in self.history):
            warn(
                f"{row[outside]:.2%} of the critic's forecasts fell below the score's domain "
                f"in epoch {epoch} and are being pulled back; if {outside} stays up, raise "
                "scoring.offset"
            )
        return {"epoch": epoch, **row}

    @torch.no_grad()
    def _monitor(self) -> dict[str, float]:
        settings, task = self.spec.evaluation, self.task
        rng = settings.rng("monitor", task.device)
        paths = episodes(self.spec.problem(), settings.monitor_paths, rng, part="monitor")
        losses = policy_losses(self.trainer.policy, task.pricer, paths)
        row = {"pnl_mean": -losses.mean(), "pnl_std": losses.std(), "cvar_95": cvar(losses, 0.95)}
        row["cvar"] = cvar(losses, task.alpha)
        if self.trainer.critic:
            row["critic"] = self.trainer.critic.start_value(self.start, task.pricer)
        return {f"test/{key}": float(value) for key, value in row.items()}
