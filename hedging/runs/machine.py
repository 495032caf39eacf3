"""Sets this process up for a job."""

import torch

from hedging.hardware import choose_device, reuse_freed_memory
from hedging.runs.cli import parallel_slot
from hedging.runs.config import Workspace


def claim(workspace: Workspace) -> torch.device:
    """Take this job's share of the cores and GPUs."""
    slot, share = parallel_slot()
    device = choose_device(workspace.device, slot)
    if threads := workspace.threads or share:
        torch.set_num_threads(threads)
    reuse_freed_memory()
    return device
