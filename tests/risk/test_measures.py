import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from hedging.core.tensors import Rng
from hedging.risk import CVaR, Entropic, Expectile, Log, MeanCVaR, RiskMeasure
from hedging.risk.cvar import cvar

MEASURES = [CVaR(0.9), MeanCVaR(weight=0.3, alpha=0.8), Expectile(0.9), Entropic(1.4)]
every_measure = pytest.mark.parametrize("risk", MEASURES, ids=lambda risk: risk.kind)


def sample(seed, count=40):
    rng = Rng(seed)
    return *(3 * rng.normal(2, count).double()), torch.softmax(rng.normal(count).double(), 0)


@every_measure
@given(
    seed=st.integers(0, 10**6),
    cash=st.floats(-50, 50),
    mix=st.floats(0, 1),
    scale=st.floats(0.1, 10),
)
def test_the_axioms(risk, seed, cash, mix, scale):
    one, other, weights = sample(seed)
    value = float(risk(one, weights))
    assert risk(one + cash, weights) == pytest.approx(value + cash, abs=1e-9)
    assert risk(one + other.abs(), weights) >= value >= one @ weights
    assert (
        risk(mix * one + (1 - mix) * other, weights)
        <= mix * value + (1 - mix) * risk(other, weights) + 1e-9
    )
    assert risk(one.flip(0), weights.flip(0)) == pytest.approx(value, abs=1e-9)
    assert not risk.coherent or risk(scale * one, weights) == pytest.approx(scale * value, abs=1e-9)


@every_measure
@given(seed=st.integers(0, 10**6))
def test_an_adversary_attains_the_risk_and_takes_no_more_from_other_losses(risk, seed):
    one, other, weights = sample(seed)
    chances, penalty = risk.adversary(one, weights)
    assert chances.min() >= 0 and chances.sum() == pytest.approx(1)
    assert chances @ one - penalty == pytest.approx(float(risk(one, weights)), abs=1e-9)
    assert chances @ other - penalty <= risk(other, weights) + 1e-9


def test_values_against_independent_answers():
    losses = Rng(0).normal(200_000).double()
    assert Entropic(1.4)(2 + losses / 2) == pytest.approx(2 + 1.4 / 8, abs=0.005)
    assert Expectile(0.99)(losses) == pytest.approx(stats.expectile(losses.numpy(), 0.99), abs=1e-6)
    assert MeanCVaR(weight=0.3)(losses) == pytest.approx(
        0.7 * losses.mean() + 0.3 * cvar(losses, 0.95)
    )


@pytest.mark.parametrize("risk", MEASURES[2:], ids=lambda risk: risk.kind)
@pytest.mark.parametrize("seed", range(3))
def test_a_measures_own_score_is_least_at_its_value(risk, seed):
    losses, _, weights = sample(seed)
    found = optimize.minimize_scalar(
        lambda v: float(risk.score(torch.tensor(v), losses) @ weights), (0, 1)
    )
    assert found.x == pytest.approx(float(risk(losses, weights)), abs=1e-5)
    torch.testing.assert_close(
        risk.score_slope(10 * losses), RiskMeasure.score_slope(risk, 10 * losses)
    )


def test_the_joint_score_of_a_mix_with_the_mean_is_least_at_its_var_and_its_value():
    risk, score, losses = MEASURES[1], Log(), Rng(1).normal(5001).double()

    def mean_score(forecasts):
        threshold, value = torch.tensor(forecasts)
        target = threshold + risk.excess(losses - threshold).mean()
        return 1e3 * float(score.slope(value) * (value - target) - score.level(value))

    found = optimize.minimize(
        mean_score, [0, 0], method="Nelder-Mead", options={"fatol": 1e-12, "xatol": 1e-6}
    )
    assert found.x == pytest.approx([np.quantile(losses, 0.8), float(risk(losses))], abs=3e-3)


def test_the_entropic_measure_nests_to_itself_and_does_not_overflow():
    losses, risk = Rng(2).normal(30, 40).double(), Entropic(2)
    assert risk(risk(losses)) == pytest.approx(risk(losses.flatten()))
    assert risk(torch.tensor([0.0, 1e6])) == pytest.approx(1e6 - math.log(2) / 2)
    assert risk.score(torch.zeros(1), torch.tensor([1e6])).isfinite()
