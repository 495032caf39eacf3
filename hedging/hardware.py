"""The device, and the allocator setting that CPU training needs."""

import ctypes
import sys

import torch

from hedging.errors import InputError

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4


def choose_device(name: str, slot: int = 0) -> torch.device:
    """`auto` takes CUDA when there is one. Parallel jobs take the GPUs in turn, by `slot`."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    kind, _, index = name.partition(":")
    if name not in ("auto", "cuda") and not (kind == "cuda" and index.isdigit()):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, but is {name!r}")
    count = torch.cuda.device_count()
    if int(index or 0) >= count:
        raise InputError(
            f"device is {name}, but PyTorch finds {count} CUDA devices; use device=cpu"
        )
    return torch.device("cuda", int(index) if index else slot % count)


def reuse_freed_memory() -> None:
    """Make glibc keep freed blocks, so that each large tensor does not page-fault anew."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, 2**30)
