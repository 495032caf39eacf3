"""Trains with each trainer on the CPU and on a GPU, and compares the hedges and the times.

python -m benchmarks.gpu [DEVICE]

The devices draw different training paths and the same test paths, so the figures differ by no more
than two seeds' would. The same weights must give the same hedge on both.
"""

import sys
import tempfile

import numpy as np

import hedging
from hedging.contracts import Call
from hedging.core.errors import InputError
from hedging.core.hardware import choose_device

CASES = {
    "fitted": {"trainer": "fitted"},
    "induction": {"trainer": "induction"},
    "quick": {"trainer": "quick"},
    "static": {"objective": "static"},
}
DAYS, TOLERANCE, SHARES_TOLERANCE = 42, 0.1, 2e-3


def agrees(name, keys, device):
    runs = []
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for where, folder in (("cpu", first), (device, second)):
            place = {"device": where, "output_dir": folder, "tracking": {"enabled": False}}
            runs.append(hedging.fit("banks", Call(days=DAYS), pricer="analytic", **keys, **place))
        moved = hedging.load(runs[0].folder, device=device)
        returns = np.random.default_rng(0).normal(0, 0.015, (64, DAYS + 1, 4))
        prices = 100 * np.exp(returns.cumsum(1))
        gap = np.abs(runs[0].replay(prices) - moved.replay(prices)).max()
        risks = [run.result["terminal"]["cvar"]["0.95"] for run in runs]
        seconds = [run.result["seconds"] for run in runs]
    passed = abs(risks[1] / risks[0] - 1) < TOLERANCE and gap < SHARES_TOLERANCE
    print(
        f"{name:<18}CVaR95 {risks[0]:.3f} and {risks[1]:.3f}, shares apart by {gap:.1e}, "
        f"{seconds[0] / seconds[1]:.1f}× as fast{'' if passed else '  MISMATCH'}"
    )
    return passed


if __name__ == "__main__":
    device = sys.argv[1] if sys.argv[1:] else "cuda"
    try:
        choose_device(device)
    except InputError as error:
        sys.exit(f"error: {error}")
    failures = [name for name, keys in CASES.items() if not agrees(name, keys, device)]
    sys.exit(bool(failures))
