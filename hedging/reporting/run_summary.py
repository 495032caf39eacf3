"""One run's table, and what it means."""

from collections.abc import Iterable, Iterator
from typing import Any

from hedging.core.console import printable, text_table
from hedging.core.storage import read_json
from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.words import display, how_often, number
from hedging.runs.folder import OWN_POLICY, RunFolder

MUCH_WORSE = 1.5


def result_table(folder: RunFolder) -> str:
    result = read_json(folder.result)
    own, keys = level_key(result["alpha"]), list(result["terminal"]["cvar"])
    rows = []
    for name, row in {OWN_POLICY: result["terminal"], **result["baselines"]}.items():
        figures = [row["mean"], row["std"], *row["cvar"].values()]
        low, high = row["intervals"]["cvar"][own]
        rows.append([display(name), *(f"{x:.2f}" for x in figures), f"{low:.2f} to {high:.2f}"])
    header = [f"{result['paths']:,} paths", "mean P&L", "std", *(f"CVaR{percent(k)}" for k in keys)]
    header.append(f"CVaR{percent(own)} interval")
    if result.get("measure", "cvar") != "cvar":
        header.append(printable(result["measure"]))
        for row, figures in zip(
            rows, (result["terminal"], *result["baselines"].values()), strict=True
        ):
            row.append(number(figures["risk"]))
    return "\n".join([text_table(header, rows), *_prices(result), *_meaning(result)])


def _with_error(result: dict[str, Any], key: str) -> str:
    error = result.get(f"{key}_se")
    return f"{result[key]:.2f}" + (f" ± {error:.2g}" if error else "")


def _prices(result: dict[str, Any]) -> Iterator[str]:
    line = "There is no risk-neutral premium without a pricing model, so the P&L is before any"
    if result["premium"] is not None:
        line = f"premium {_with_error(result, 'premium')}, the risk-neutral price"
    if "least_premium" in result:
        aim = "makes the risk acceptable" if result.get("monetary", True) else "breaks even"
        line += f"; the least that {aim} is {_with_error(result, 'least_premium')}"
    yield line
    if (gain := result.get("speculation", 0)) >= 0.005:
        yield (
            f"With nothing sold, this objective earns {gain:.2f} by betting on the drift. Without "
            f"that part, the indifference price is {result['indifference_price']:.2f}"
        )
    if "dynamic_risk" in result:
        risk = result["dynamic_risk"]
        yield (
            f"dynamic risk {risk:.2f}, reviewed {how_often(result.get('review_every', 1))}, by "
            "the run's own critic (hedging.validate checks it)"
        )


def _meaning(result: dict[str, Any]) -> Iterator[str]:
    level = level_key(result["alpha"])
    own, others = result["terminal"]["cvar"][level], result["baselines"]
    name, delta = (
        f"terminal CVaR{percent(level)}",
        others.get("delta", {}).get("cvar", {}).get(level, 0),
    )
    if "dynamic_risk" in result and own > MUCH_WORSE * delta > 0:
        yield (
            f"Its {name} is {own:.2f}, {own / delta:.1f} times the delta hedge's. "
            "That is the price of guarding against a bad period in every period. For a "
            "time-consistent hedge worth trading, review the risk less often: "
            f"review_every={max(63, 2 * result.get('review_every', 1))}."
        )
    if own > 1.01 * others["no_hedge"]["cvar"][level] + 0.005:
        yield f"warning: this hedge's {name} is worse than that of no hedge at all"


def validation_table(validations: Iterable[dict[str, Any]]) -> str:
    # An estimate that is provably too low is no answer.
    validations = [
        v | {"nested": None} if v.get("nested_status") == "below_bound" else v for v in validations
    ]
    keys = [
        "critic",
        "nested",
        "lower_bound",
        "lower_bound_se",
        "monte_carlo",
        "exact",
        "exact_optimum",
    ]
    keys = [key for key in keys if any(key in validation for validation in validations)]
    rows = [[display(v["policy"]), *(number(v.get(key)) for key in keys)] for v in validations]
    words = [f"{display(v['policy'])}: {line}" for v in validations for line in v["verdicts"]]
    return "\n".join([text_table(["dynamic risk", *keys], rows), *words])
