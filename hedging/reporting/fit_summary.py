"""A calibration's table and residual plots."""

import math

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from hedging.calibration.fit import Fit
from hedging.calibration.inference import Estimates
from hedging.core.console import text_table
from hedging.reporting.style import canvas, literal, styled

LAGS = 20


def _cells(fitted: Estimates) -> list[str]:
    errors = ("–" if error is None else f"{error:.2g}" for error in fitted.errors.values())
    return [
        f"{value:.4g} ({error})"
        for value, error in zip(fitted.values.values(), errors, strict=True)
    ]


def _advice(fit: Fit) -> str:
    best, other = sorted(fit.margins, key=fit.information)
    gap = fit.information(other) - fit.information(best)
    lead = f"{best} fits better than {other}, by {gap:.0f} in BIC"
    if best == fit.model:
        return f"{lead}, so keep model={best}."
    why = " Thin tails understate the risk on real prices." if best == "gjr" else ""
    return f"{lead}: use model={best}.{why}"


def fit_table(fit: Fit) -> str:
    market = fit.market
    estimates = [[name, *_cells(a)] for name, a in zip(market.assets, fit.assets, strict=True)]
    quality = [
        [
            name,
            f"{market.persistence[i]:.4f}",
            f"{math.sqrt(market.days_per_year * market.long_run_variance[i]):.1%}",
            *(f"{assets[i].log_likelihood:.3f}" for assets in fit.margins.values()),
            f"{fit.gjr_log_likelihoods[i]:.3f}",
        ]
        for i, name in enumerate(market.assets)
    ]
    parts = [
        f"{len(fit.residuals):,} daily returns, {market.fitted_from} to {market.fitted_to}; "
        f"mean daily rate {market.rate:.4g}",
        text_table(["estimate (standard error)", *fit.assets[0].values], estimates),
        text_table(
            [
                "",
                "persistence",
                "long-run volatility",
                *(f"log-likelihood, {model}" for model in fit.margins),
                "Gaussian GJR-GARCH's",
            ],
            quality,
        ),
    ]
    if copula := fit.dependence:
        row = [
            "copula",
            *_cells(copula),
            f"{market.dcc_a + market.dcc_b:.4f}",
            f"{copula.log_likelihood:.3f}",
        ]
        parts.append(text_table(["", *copula.values, "persistence", "log-likelihood"], [row]))
    return "\n\n".join([*parts, _advice(fit)])


@styled()
def residual_figure(fit: Fit) -> Figure:
    """Each asset's residuals, their normal quantiles, and their squares' autocorrelation."""
    count, size = fit.residuals.shape
    figure = canvas(10, 2 * size + 0.3)
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    grid = figure.subplots(size, 3, squeeze=False, width_ratios=[2, 1, 1])
    for (series, quantiles, memory), (name, z) in zip(grid, fit.residuals.items(), strict=True):
        series.plot(z.index, z, linewidth=0.4)
        series.set_title(f"{literal(name)}: standardized residuals")
        quantiles.plot(normal, np.sort(z), ".", normal, normal, "k-", markersize=2, linewidth=0.6)
        quantiles.set_title("against normal quantiles")
        memory.bar(range(1, LAGS + 1), [(z**2).autocorr(lag) for lag in range(1, LAGS + 1)])
        memory.axhspan(-1.96 / math.sqrt(count), 1.96 / math.sqrt(count), color="grey", alpha=0.2)
        memory.set_title("autocorrelation of squares")
    return figure
