"""A surface's fit, in words and as a picture."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from hedging.calibration.surfaces import Surfaces
from hedging.markets.surface import Surface, volatility
from hedging.reporting.style import canvas, styled
from hedging.reporting.words import number

SHOWN_YEARS = (1 / 12, 0.25, 0.5, 1.0)
SHOWN_DEVIATIONS = 4


def surface_lines(market: Surface, summary: dict[str, Any]) -> str:
    errors, arbitrage = summary["error_in_points"], summary["days_with_arbitrage"]
    lines = [
        f"{summary['days']:,} surfaces from {summary['quotes']:,} quotes, "
        f"{market.fitted_from} to {market.fitted_to}.",
        f"Error in volatility points: {number(errors['near'])} within a deviation of the "
        f"money from one to six months, and {number(errors['all'])} over all quotes.",
        f"Static arbitrage within two deviations: butterflies on {arbitrage['butterfly']} "
        f"days, calendar spreads on {arbitrage['calendar']}.",
        f"The VIX's formula on the last surface gives {summary['volatility_index']:.2f}.",
        f"One-month volatility is usually {math.exp(market.mean[0]):.1%}, and realized "
        f"volatility {market.realized**0.5:.2f} times the implied.",
        "A fall of one deviation raises the one-month volatility by "
        f"{-market.response[0][0]:.1%} of itself.",
    ]
    return "\n".join(lines)


@styled()
def smile_figure(surfaces: Surfaces) -> Figure:
    """The last day's smiles over its quotes, and with a history, those of its most volatile day."""
    factors = surfaces.factors
    days = list(dict.fromkeys([factors.index[-1], factors[0].idxmax()]))
    figure = canvas(5.2 * len(days), 4)
    for axes, day in zip(figure.subplots(1, len(days), squeeze=False)[0], days, strict=True):
        table = surfaces.quotes[
            (surfaces.quotes["date"] == day)
            & (surfaces.quotes["distance"].abs() < SHOWN_DEVIATIONS)
        ]
        known = table["years"].unique()
        for years in sorted({known[np.abs(known - x).argmin()] for x in SHOWN_YEARS}):
            some = table[table["years"] == years]
            x = torch.linspace(some["moneyness"].min(), some["moneyness"].max(), 200).double()
            fitted = volatility(torch.tensor(factors.loc[day].to_numpy()), x, x.new_tensor(years))
            (line,) = axes.plot(np.exp(-x.numpy()), 100 * fitted, label=f"{365 * years:.0f} days")
            axes.plot(
                np.exp(-some["moneyness"]),
                100 * some["volatility"],
                ".",
                color=line.get_color(),
                markersize=3,
            )
        axes.set(
            title=f"{day:%Y-%m-%d}", xlabel="strike over forward", ylabel="implied volatility, %"
        )
        axes.legend()
    return figure
