"""Where configs are found."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent
# A wheel holds conf/ and sweeps/ inside the package, and a checkout beside it.
ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent


def calibrated_dir(output_dir: Path) -> Path:
    """It is on Hydra's search path, so its market/ folder extends the `market` group."""
    return output_dir / "calibrated"
