import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from hedging.risk import cvar as risk
from hedging.risk.scores import EDGE, PAPER_SCORES

every_score = pytest.mark.parametrize("kind", PAPER_SCORES)
levels = st.floats(0.01, 0.999)
samples = st.lists(st.floats(-100, 100), min_size=1, max_size=40).map(
    lambda x: torch.tensor(x, dtype=torch.float64)
)
pairs = st.lists(
    st.tuples(st.floats(-100, 100), st.floats(-100, 100)), min_size=1, max_size=40
).map(lambda x: torch.tensor(x, dtype=torch.float64).T)


def gaussian_sample(count=200_000):
    return torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)


@given(samples, levels)
def test_cvar_is_the_mean_of_the_upper_quantiles(losses, alpha):
    edges = np.linspace(0, 1, len(losses) + 1).clip(min=alpha)
    assert risk.cvar(losses, alpha) == pytest.approx(
        np.diff(edges) @ np.sort(losses) / (1 - alpha), abs=1e-4
    )


@given(pairs, levels, st.floats(-50, 50), st.floats(0, 10))
def test_cvar_obeys_the_risk_axioms(pair, alpha, cash, size):
    (x, y), rho = pair, lambda losses: float(risk.cvar(losses, alpha))
    assert rho(x + cash) == pytest.approx(rho(x) + cash, abs=1e-6)
    assert rho(size * x) == pytest.approx(size * rho(x), abs=1e-6)
    assert rho(x.flip(0)) == pytest.approx(rho(x), abs=1e-6)
    assert rho(0 * x) == 0
    assert rho(torch.maximum(x, y)) >= rho(x) - 1e-4
    assert rho(x + y) <= rho(x) + rho(y) + 1e-4


@given(samples, levels)
def test_weighted_forms_agree_with_a_sample_that_repeats_its_points(losses, alpha):
    counts = torch.arange(len(losses)) % 3 + 1
    weights, expected = (
        counts.double() / counts.sum(),
        float(risk.cvar(losses.repeat_interleave(counts), alpha)),
    )
    chances = risk.tail_weights(losses, weights, alpha)
    assert float(chances @ losses) == pytest.approx(expected, abs=1e-4)
    assert (chances <= weights / (1 - alpha) + 1e-9).all()
    assert float(risk.weighted_cvar(losses, weights, alpha)) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.95, 0.999])
def test_normal_closed_forms(alpha):
    assert risk.normal_cvar(alpha) == pytest.approx(
        float(risk.cvar(gaussian_sample(), alpha)), rel=1e-3
    )
    assert risk.squared_normal_cvar(alpha) == pytest.approx(
        float(risk.cvar(gaussian_sample() ** 2, alpha)), rel=2e-3
    )


@every_score
def test_derivatives_match_autograd(kind):
    score, x = (
        kind(40.0),
        torch.linspace(-60, 200, 521, dtype=torch.float64).add(0.01).requires_grad_(),
    )
    (slope,) = torch.autograd.grad(score.level(x).sum(), x)
    (curvature,) = torch.autograd.grad(score.slope(x).sum(), x)
    torch.testing.assert_close(score.slope(x), slope, rtol=1e-9, atol=0)
    torch.testing.assert_close(score.curvature(x), curvature, rtol=1e-9, atol=0)
    assert (slope < 0).all() and (curvature > 0).all()


@pytest.mark.parametrize(
    ("kind", "g"),
    list(
        zip(
            PAPER_SCORES,
            [
                -math.log(43),
                -(43**0.3),
                -math.asinh(43),
                -math.atan(43),
                -43 / 44,
                math.asin(1 / 44),
            ],
            strict=True,
        )
    ),
)
def test_g_is_the_papers(kind, g):
    assert float(kind(40.0).level(torch.tensor(3.0, dtype=torch.float64))) == pytest.approx(
        g, rel=1e-12
    )


@every_score
@pytest.mark.parametrize("alpha", [0.9, 0.99])
def test_the_minimizer_is_the_gaussian_var_and_cvar(kind, alpha):
    score, sample = kind(6.0), gaussian_sample(20_000)
    found = optimize.minimize(
        lambda x: float(score(*torch.tensor(x), sample, alpha).mean()),
        [0.5, 1.0],
        method="Nelder-Mead",
        options={"xatol": 1e-4, "fatol": 1e-14},
    )
    quantile = stats.norm.ppf(alpha)
    assert found.x == pytest.approx([quantile, stats.norm.pdf(quantile) / (1 - alpha)], abs=5e-3)


@every_score
def test_the_hessian_at_the_minimum_is_the_papers(kind):
    score, alpha, h = kind(10.0), 0.95, 0.01
    best = np.array([stats.norm.ppf(alpha), risk.normal_cvar(alpha)])

    def expected(move):
        v, c = best + h * np.array(move)
        grids = (torch.linspace(*ends, 4001, dtype=torch.float64) for ends in ((-8, v), (v, 8)))
        return sum(
            integrate.simpson(
                score(torch.tensor(v), torch.tensor(c), y, alpha).numpy() * stats.norm.pdf(y),
                x=y.numpy(),
            )
            for y in grids
        )

    diagonal = [(expected(e) - 2 * expected((0, 0)) + expected(-e)) / h**2 for e in np.eye(2)]
    cross = (expected((1, 1)) - expected((1, -1)) - expected((-1, 1)) + expected((-1, -1))) / (
        4 * h**2
    )
    at = torch.tensor(best[1])
    formula = [
        -stats.norm.pdf(best[0]) * float(score.slope(at)) / (1 - alpha),
        float(score.curvature(at)),
    ]
    assert diagonal == pytest.approx(formula, rel=2e-3)
    assert abs(cross) < 2e-3 * min(formula)


@every_score
@given(samples, levels, st.floats(-150, 150), st.floats(-150, 150))
def test_no_forecast_beats_the_truth_even_outside_the_domain(kind, losses, alpha, v, c):
    score, forecast = kind(40.0), torch.tensor([v, c], dtype=torch.float64, requires_grad=True)
    least = score(risk.var(losses, alpha), risk.cvar(losses, alpha), losses, alpha).mean()
    other = score(*forecast, losses, alpha).mean()
    assert other >= least - 1e-7 * (1 + least.abs())
    other.backward()
    closed = torch.stack(score.gradients(*forecast.detach(), losses, alpha)).mean(1)
    if c + 40 != EDGE:
        torch.testing.assert_close(forecast.grad, closed, rtol=1e-7, atol=1e-7)


@every_score
def test_a_forecast_outside_the_domain_is_flagged_and_pulled_back(kind):
    score, stray = kind(40.0), torch.tensor(-45.0)
    assert score.outside(stray) and not score.outside(torch.tensor(-30.0))
    assert score.gradients(stray, stray, torch.tensor(0.0), 0.95)[1] < 0
