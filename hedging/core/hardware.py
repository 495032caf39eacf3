"""The device, and the threads and the allocator setting that CPU training needs."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from hedging.core.errors import InputError

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX = -1, -3, -4
# Without it, neither oneDNN nor a kernel of our own runs a network faster than PyTorch does.
AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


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


def _tune_allocator(settings: dict[int, int]) -> None:
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for name, value in settings.items():
            libc.mallopt(name, value)


def reuse_freed_memory() -> None:
    """Make glibc keep freed blocks, so that each large tensor does not page-fault anew."""
    _tune_allocator({M_MMAP_MAX: 0, M_TRIM_THRESHOLD: 2**30})


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def default_threads(wide: bool, share: int | None = None) -> int:
    """One, unless the work is `wide` and idle threads sleep.

    By default they spin, and with one core busy that makes two threads far slower than one.
    """
    passive = os.environ.get("OMP_WAIT_POLICY", "").upper() == "PASSIVE"
    return (share or cores()) if wide and passive else 1


@contextmanager
def as_a_guest() -> Iterator[None]:
    """Around a public call: PyTorch's modes are its defaults, whatever the caller's are."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextmanager
def borrowed(threads: int) -> Iterator[None]:
    """Set this process up for training, and afterwards leave it as it was."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    reuse_freed_memory()
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)
        # These are where glibc's own adjustment ends in a process that uses large arrays.
        _tune_allocator({M_MMAP_MAX: 65536, M_MMAP_THRESHOLD: 2**25, M_TRIM_THRESHOLD: 2**26})
