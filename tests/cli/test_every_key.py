"""Each key of each command changes the result, is refused, or is named in the manual as idle."""

import json
import re

import pytest

from hedging.runs import presets
from hedging.runs.places import ROOT
from hedging.runs.schema import flatten
from tests.builders import market, simulated_prices
from tests.conftest import TINY

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("always")]

MANUAL = (
    (ROOT / "docs" / "configuration.md").read_text().partition("## Keys that change no result")[2]
)
IDLE = re.findall(
    r"`([\w.*]+)`", "".join(re.findall(r"(?m)^\| (.*?) \|", MANUAL.partition("\n## ")[0]))
)
BASE = ("tracking.enabled=false", "trainer=smoke", "pricer=analytic", *TINY)
STATIC = (*BASE, "objective=static")
# Long enough for each schedule to matter, and with a score whose steps need matching.
LONGER = (
    "trainer.dynamic.epochs=4",
    "trainer.dynamic.critic.steps=5",
    "trainer.dynamic.critic.groups=2",
    "scoring=arctan",
)
PRICES = ("prices=prices.csv", "assets=JPM")
OTHER = {
    "objective": "dynamic",
    "market.dividend_yield": 0.2,
    "market.assets": "[a,b]",
    "start": "2002-03",
    "offset": 5,
    "train": "[seed=1]",
    "end": "2002-01-15",
    "model": "nothing",
    "rate": 0.001,
    "premium_shrinkage": 0.5,
    "days_left": 3,
    "options": 3,
    "position": "[0.1]",
    "risk_paths": 50,
    "min_position": -0.001,
    "max_position": 0.001,
    "cost": 0.05,
    "quadratic_cost": 0.5,
    "option": "put",
    "knock": "up_and_in",
    "accrues": "variance",
    "fit_years": 1.1,
    "refit_years": 0.2,
}


def changed(key, value):
    if (name := key if key in OTHER else key.rpartition(".")[2]) in OTHER and OTHER[name] != value:
        return OTHER[name]
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + max(value // 2, 1)
    if isinstance(value, float):
        return 0.9 * value or 0.001
    if isinstance(value, list):
        return json.dumps([changed("", x) for x in value], separators=(",", ":"))
    return "nothing"


def idle(key):
    return any(re.fullmatch(name.replace(".", r"\.").replace("*", ".*"), key) for name in IDLE)


def without_effect(command, name, line, outcome, only=""):
    config = presets.resolved(
        {
            k: x
            for k, x in presets.compose(name, [x for x in line if not x.startswith("run=")]).items()
            if x != "???"
        }
    )
    first, found = outcome(command(name, *line)), []
    for key, value in flatten(config).items():
        if re.match(only, key) and not idle(key):
            kept = [x for x in line if not x.startswith(f"{key}=")]
            done = command(name, *kept, f"{key}={changed(key, value)}")
            if done.code == 0 and f"{key} has no effect" not in done.err and outcome(done) == first:
                found.append(key)
    return found


def trained(done):
    result = json.loads((done.path / "result.json").read_text())
    return result | {"seconds": 0}, (done.path / "history.json").read_text()


@pytest.mark.parametrize(
    ("line", "only"),
    [
        ((*STATIC, "trainer.static.epochs=4"), r"(?!trainer\.dynamic|scoring)"),
        ((*BASE, *LONGER), r"trainer\.dynamic|scoring"),
        (
            ("trainer=fitted", "trainer.dynamic.states=512", *BASE[2:], BASE[0]),
            r"trainer\.dynamic|scoring",
        ),
        ((*BASE[:2], *TINY, "market=heston_nandi", "pricer=smoke"), "pricer|market"),
        (
            (*BASE[:2], *TINY, "objective=static", "contract=asian", "market=gbm", "pricer=smoke"),
            "pricer|contract|market",
        ),
        ((*STATIC, "market=heston", "hedges=variance_swap", "risk=entropic"), "market|hedges|risk"),
        (
            (*STATIC, "market=merton", "hedges=options", "risk=mean_cvar", "network=gru"),
            "market|hedges.call|risk|network",
        ),
        ((*STATIC, "market=rough_bergomi"), "market"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_train(command, line, only):
    assert not (found := without_effect(command, "train", line, trained, only)), " ".join(found)


@pytest.mark.parametrize(
    "name", ["calibrate", "backtest", "hedge", "validate", "walk_forward", "compare_scores"]
)
def test_the_other_commands(command, tmp_path, name):
    simulated_prices(market("banks"), 330).to_csv(tmp_path / "prices.csv")
    run = f"run={command('train', *BASE, 'market=heston_nandi').path}"
    coarse = (
        "nested.spot_knots=21",
        "nested.variance_knots=4",
        "nested.bound_paths=16",
        "nested.shocks=16",
    )
    line, only = {
        "calibrate": ((*PRICES, "name=mine"), ""),
        "backtest": ((run, *PRICES, "resamples=20"), ""),
        "hedge": ((run, *PRICES, "days_left=4", "json=true"), ""),
        "validate": ((run, *coarse, BASE[0], "overwrite=true"), ""),
        "walk_forward": (
            (*PRICES, *BASE, "fit_years=1", "resamples=10"),
            "(?!trainer|contract|hedges|evaluation|scoring)",
        ),
        "compare_scores": (
            ("days=2", "epochs=2", "critic.first_steps=5", "critic.steps=3", "critic.paths=256"),
            "(?!critic)",
        ),
    }[name]

    def outcome(done):
        *text, last = done.out.splitlines()
        path = tmp_path / last
        stored = path.read_text() if name in ("calibrate", "validate") else ""
        figures = [x for x in text if not re.match(r"done|reused|\d+ done|\s|.*outputs", x)]
        return (
            done.out
            if name == "hedge"
            else (
                figures,
                re.sub(r'"(settings|seconds)": (\{.*?\}\s*\}|[\d.]+)', "", stored, flags=re.S),
            )
        )

    assert not (found := without_effect(command, name, line, outcome, only)), " ".join(found)
