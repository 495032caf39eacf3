from pathlib import Path

import pytest

FILES = Path(__file__).parents[1] / "fixtures" / "desk-files"
SHEET = {"shares": [1000], "strike": 59_510, "written_on": "2024-03-13", "risk_paths": 0}


@pytest.fixture
def static(fit):
    """A small static run on one asset called AAA."""

    def run(contract, market=None, **keys):
        from hedging.markets import Gbm

        return fit(market or Gbm(assets=["AAA"]), contract, objective="static", **keys)

    return run
