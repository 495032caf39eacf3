"""Sets this process up for a job."""

import gc
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from hedging.core.hardware import choose_device, cores, default_threads, reuse_freed_memory
from hedging.runs.workspace import Workspace


def _parallel_slot() -> tuple[int, int | None]:
    """This job's number, and its share of the cores if others run beside it."""
    config = HydraConfig.get()
    if config.mode != RunMode.MULTIRUN:
        return 0, None
    launcher: Any = config.launcher
    if "n_jobs" in launcher:
        workers = launcher.n_jobs if launcher.n_jobs > 0 else max(cores() + 1 + launcher.n_jobs, 1)
        return config.job.num, max(cores() // workers, 1)
    return config.job.num, (launcher.cpus_per_task or 1) if "cpus_per_task" in launcher else None


def claim(workspace: Workspace, wide: bool = False) -> torch.device:
    """Take this job's share of the cores and GPUs."""
    slot, share = _parallel_slot()
    device = choose_device(workspace.device, slot)
    torch.set_num_threads(workspace.threads or default_threads(wide, share))
    reuse_freed_memory()
    if not gc.get_freeze_count():
        gc.freeze()  # or each full collection walks all that the imports made
    return device
