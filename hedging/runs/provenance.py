"""The code that a run was made with."""

import contextlib
import json
import platform
import subprocess
from importlib import metadata
from pathlib import Path

import hedging

LIBRARIES = ("torch", "numpy", "scipy", "hydra-core", "arch", "mlflow")


def _commit() -> str | None:
    checkout = Path(hedging.__file__).parent.parent
    with contextlib.suppress(OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        if (checkout / ".git").exists():
            command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.check_output(
                command, cwd=checkout, text=True, stderr=subprocess.DEVNULL
            ).strip()
        origin = json.loads(metadata.distribution("hedging").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None


def provenance() -> dict[str, str]:
    versions = {"hedging": hedging.__version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in LIBRARIES}
    record = {f"version.{name}": version for name, version in versions.items()}
    return {**record, "commit": commit} if (commit := _commit()) else record
