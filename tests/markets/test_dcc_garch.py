import math

import numpy as np
import pytest
import torch
from scipy import special, stats

from benchmarks import plain
from benchmarks.cases import many_assets
from hedging.core.tensors import Rng, column
from hedging.markets import packed, paths
from hedging.markets.base import State
from hedging.markets.copula import StudentCopula
from hedging.markets.paths import simulate
from hedging.risk import CVaR
from hedging.risk.cvar import normal_cvar, weighted_cvar
from hedging.sampling.shocks import inner_shocks, shock_direction
from tests.builders import filter_history, market


@pytest.mark.parametrize("dof", [2.01, 4, 15.9, 200])
def test_the_copulas_polynomials_match_the_special_functions(dof):
    copula, z = StudentCopula(dof), np.linspace(-4.5, 4.5, 901)
    t = stats.t.ppf(special.ndtr(z), dof)
    assert copula.to_normal(torch.tensor(t / math.sqrt(dof)).float()).numpy() == pytest.approx(
        z, abs=1e-3
    )
    exact = stats.chi2.ppf(special.ndtr(z), dof) ** -0.5
    assert copula.mixing(torch.tensor(z).float()).numpy() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("size", [2, 4, 13])
def test_steps_match_the_plain_twin_on_the_same_shocks(size):
    model, rng = many_assets(market("banks"), size), Rng(0)
    state = model.perturbed_start(200, rng)
    twin = state.spot.T, state.variance.T, packed.unpack(state.q).permute(2, 0, 1)
    for _ in range(20):
        shocks = rng.normal(size + 1, 200)
        chi_square = torch.tensor(
            stats.chi2.ppf(special.ndtr(shocks[-1:].T.double().numpy()), model.dof)
        ).float()
        state, twin = model.step(state, shocks), plain.step(model, *twin, shocks[:-1].T, chi_square)
    for ours, theirs in zip(
        (state.spot.T, state.variance.T, packed.unpack(state.q).permute(2, 0, 1)), twin, strict=True
    ):
        torch.testing.assert_close(ours, theirs, rtol=5e-3, atol=1e-3 * float(theirs.abs().mean()))


def test_paths_have_the_plain_twins_distribution():
    model = market("banks")
    start = model.start(6000)
    ours, theirs = (
        plain.batch_first(simulate(model, start, 40, Rng(1))),
        plain.simulate(model, start, 40, 1),
    )
    for mine, twin in zip(ours, theirs, strict=True):
        assert stats.ks_2samp(mine[-1].flatten(1)[:, 1], twin[-1].flatten(1)[:, 1]).pvalue > 0.001


def test_returns_are_normal_and_joined_by_a_t_copula():
    model, count = market("banks", dof=4.0), 200_000
    start = model.start(count)
    returns = (model.step(start, Rng(2).normal(5, count)).spot / start.spot).log().double()
    z = (
        (returns - model.rate - column(model.risk_premium, returns) * start.variance)
        / start.variance.sqrt()
    ).numpy()
    assert all(stats.kstest(row, "norm").pvalue > 0.001 for row in z)
    rho = model.correlation[0][2]
    assert stats.kendalltau(z[0], z[2]).statistic == pytest.approx(
        2 / math.pi * math.asin(rho), abs=0.005
    )
    edge = stats.t.ppf(0.01, 4)
    joint = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=4, seed=0).cdf(
        [edge, edge], maxpts=200_000
    )
    assert (z[[0, 2]] < stats.norm.ppf(0.01)).all(0).mean() == pytest.approx(
        joint, abs=4 * math.sqrt(joint / count)
    )


def test_variance_and_q_keep_their_long_run_means():
    model = market("banks")
    last = simulate(model, model.start(30_000), 60, Rng(3))[-1]
    assert last.variance.mean(1).tolist() == pytest.approx(model.long_run_variance, rel=0.02)
    assert last.q.mean(1).tolist() == pytest.approx(model.long_run_q, rel=0.01)
    assert [math.sqrt(252 * h) for h in model.long_run_variance] == pytest.approx(
        [0.2573, 0.2940, 0.3057, 0.3054], abs=1e-4
    )


@pytest.mark.parametrize("name", ["banks", "heston_nandi", "gbm"])
def test_discounted_spots_are_risk_neutral_martingales(name):
    model, days = market(name, rate=2e-4), 50
    start = model.start(40_000)
    start = start if model.lognormal else State(start.spot, 3 * start.variance, start.q)
    simulated = simulate(model.risk_neutral(), start, days, Rng(4))
    last = simulated.spot[:, -1].double() * math.exp(-model.rate * days)
    assert ((last.mean(1) - 100).abs() < 4 * last.std(1) / 200).all()
    expected = model.variance_sum(start.variance[:, :1], torch.tensor(float(days)))[:, 0]
    torch.testing.assert_close(
        simulated.variance[:, :-1].sum(1).mean(1), expected, rtol=0.01, atol=0
    )


def test_perturbed_starts():
    model = market("banks")
    start, fixed = model.perturbed_start(50_000, Rng(5)), model.start(50_000)
    logs = torch.cat([start.spot / 100, start.variance / fixed.variance]).log()
    assert logs.std(1).tolist() == pytest.approx([0.15] * 4 + [0.3] * 4, rel=0.02)
    torch.testing.assert_close(logs.corrcoef(), torch.eye(8), atol=0.02, rtol=0)
    assert torch.equal(start.q, fixed.q)


def test_filtering_a_simulated_path_recovers_its_states():
    model = market("banks")
    path = simulate(model, model.start(1), 100, Rng(6))[:, 0]
    filtered = filter_history(model, path.spot.double())
    torch.testing.assert_close(filtered.variance.float(), path.variance, rtol=2e-3, atol=0)
    torch.testing.assert_close(filtered.q.float(), path.q, rtol=2e-3, atol=0)


def test_inner_shocks_are_unbiased_and_resolve_the_tail():
    model, rng = market("banks"), Rng(7)
    direction = shock_direction(model.perturbed_start(2000, rng), torch.ones(4, 1))
    shocks, weights = inner_shocks(model, direction, 64, CVaR(0.99), rng)
    moments = torch.einsum("ibm,jbm,m->ij", shocks, shocks, weights) / 2000
    torch.testing.assert_close(moments, torch.eye(5), atol=0.02, rtol=0)
    along = (shocks[:4] * (direction / direction.norm(dim=0))[..., None]).sum(0)
    assert float(weighted_cvar(along, weights, 0.99).mean()) == pytest.approx(
        normal_cvar(0.99), rel=0.005
    )


@pytest.mark.slow
def test_compiled_paths_equal_eager_ones():
    model = many_assets(market("banks"), 2)
    eager, compiled = (
        simulate(model, model.start(64), 10, Rng(8), compiled=c) for c in (False, True)
    )
    for ours, theirs in zip(compiled.tensors, eager.tensors, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-8)


def test_paths_fall_back_to_eager_without_a_compiler(monkeypatch):
    def missing(*arguments, **options):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", missing)
    paths._compiled_advance.cache_clear()
    model = market("banks")
    with pytest.warns(UserWarning, match="uncompiled"):
        fallen = simulate(model, model.start(8), 3, Rng(9), compiled=True)
    assert torch.equal(fallen.spot, simulate(model, model.start(8), 3, Rng(9)).spot)
