"""The six G, and the expected score around its minimum. These need no runs."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hedging.evaluation.terminal import percent
from hedging.reporting.style import canvas, colour, styled
from hedging.risk.cvar import cvar, var
from hedging.risk.scores import PAPER_SCORES, Log, Score

QUANTILES = 20_000


@styled()
def convex_functions() -> Figure:
    figure, u = canvas(10, 3.2), torch.logspace(-0.5, 2, 300, dtype=torch.float64)
    panels = figure.subplots(1, 3)
    for kind in PAPER_SCORES:
        score = kind(offset=0.0)
        for axes, values in zip(panels, (score.g(u), -score.dg(u), score.d2g(u)), strict=True):
            axes.plot(u, values, color=colour(score.kind), label=score.kind)
    panels[0].set(title="G", xlabel="x + C", xlim=(0, 20), ylim=(-4, 1.5))
    panels[1].set(title="−G′", xlabel="x + C", xscale="log", yscale="log")
    panels[2].set(title="G″", xlabel="x + C", xscale="log", yscale="log")
    panels[2].legend()
    return figure


def _slices(pair: list[Axes], score: Score, sample: Tensor, alpha: float, **line: str) -> None:
    """The rise of the expected score as each forecast alone leaves its optimum."""
    best = var(sample, alpha), cvar(sample, alpha)
    errors = torch.linspace(-1, 1, 41, dtype=sample.dtype)[:, None]
    least = score(*best, sample, alpha).mean()
    for axes, forecasts in zip(
        pair, [(best[0] + errors, best[1]), (best[0], best[1] + errors)], strict=True
    ):
        axes.plot(errors, score(*forecasts, sample, alpha).mean(1) - least, **line)  # type: ignore[arg-type]


@styled()
def landscapes() -> Figure:
    figure = canvas(8.5, 8)
    levels, shifts, scores = grid = figure.subplots(3, 2)
    normal = torch.special.ndtri((torch.arange(QUANTILES, dtype=torch.float64) + 0.5) / QUANTILES)
    offset = float(-normal.min())
    for alpha in (0.1, 0.5, 0.75, 0.9, 0.95):
        _slices(levels, Log(offset=offset), normal, alpha, label=f"α = {percent(alpha)}%")
    for mean in (5, 25):
        _slices(shifts, Log(offset=0.0), normal + mean, 0.95, label=f"N({mean}, 1)")
    for kind in PAPER_SCORES:
        _slices(scores, kind(offset=offset), normal, 0.95, label=kind.kind, color=colour(kind.kind))
    for pair, title in zip(
        grid, ("log score, N(0, 1)", "log score, α = 95%", "N(0, 1), α = 95%"), strict=True
    ):
        pair[0].set(title=title, xlabel="error in the VaR", ylabel="rise in the expected score")
        pair[1].set(title=title, xlabel="error in the CVaR")
        pair[1].legend()
    return figure
