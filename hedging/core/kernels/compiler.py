"""Turns C source into a library of this process."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

FLAGS = ("-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
HERE = Path(__file__).parent  # where `#include "vectors.h"` looks


@cache
def built(source: str, *wishes: str) -> ctypes.CDLL | None:
    """Compiled anew by each process, for its own CPU: a cluster's nodes may differ.

    `wishes` are flags, given up from the last one on if the compiler refuses them.
    """
    compiler, wishes = shlex.split(os.environ.get("CC") or "cc"), ("-march=native", *wishes)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file, target = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        file.write_text(source, "utf-8")
        command = [*compiler, "-O2", *FLAGS, f"-I{HERE}", str(file), "-o", str(target)]
        for count in range(len(wishes), -1, -1):
            try:
                subprocess.run([*command, *wishes[:count]], check=True, capture_output=True)
                return ctypes.CDLL(str(target))
            except (OSError, subprocess.CalledProcessError):
                continue
    return None
