import io
from dataclasses import replace

import pytest
import torch

from benchmarks import plain
from benchmarks.runs import spec_of
from hedging.core.tensors import Rng
from hedging.episode import episodes
from hedging.evaluation.exact import Grid
from hedging.evaluation.terminal import terminal_losses
from hedging.policies import Delta
from hedging.policies.baselines import baselines
from hedging.policies.rules import RulePolicy
from hedging.risk.cvar import cvar, normal_cvar
from hedging.risk.scores import PAPER_SCORES, Log
from hedging.trainers.actor_critic import native
from hedging.trainers.actor_critic.critic import GroupedCritic
from hedging.trainers.actor_critic.date_networks import DateNetworks
from hedging.trainers.actor_critic.frozen import critic_readings
from hedging.trainers.actor_critic.policy_evaluation import PolicyEvaluation
from hedging.trainers.base import Task
from tests.builders import CPU, SMALL, analytic, problem, trainer

every_trainer = pytest.mark.parametrize("name", SMALL)


def gradients(*parameters):
    found = torch.cat([p.grad.flatten() for p in parameters])
    for parameter in parameters:
        parameter.grad = None
    return found


def assert_same_gradient(fast, slow):
    assert slow.norm() > 0
    assert (fast - slow).norm() < 2e-3 * slow.norm()


def quick_critic(**changes):
    return replace(spec_of("trainer=quick").trainer.critic, **{"stress": 1.0, **changes})


@pytest.mark.parametrize("kind", PAPER_SCORES)
@pytest.mark.parametrize("kernel", [True, False])
def test_the_critics_gradient_equals_plain_autograd(kind, kernel, monkeypatch):
    if kernel and native.library() is None:
        pytest.skip("there is no C compiler")
    if not kernel:
        monkeypatch.setattr(native, "library", lambda: None)
    rng, score = Rng(0), kind(3.0)
    group = DateNetworks(3, 19, 128, False, rng)
    with torch.no_grad():
        group.second *= 300  # forecasts then fall on both sides of the domain's edge
    inputs, outcome, index = (
        2 * rng.normal(19, 3, 500),
        4 * rng.normal(3, 500),
        rng.integers(500, 77),
    )
    assert native.serves(inputs, group.first) == kernel
    fast = group.gradient(inputs, outcome, index, score, 0.9)
    states = inputs.permute(1, 2, 0)
    plain.critic_backward(Task(None, None, 0.9, score, 0, CPU), group, states, outcome, index)
    for ours, parameter in zip(fast, group.parameters(), strict=True):
        assert_same_gradient(ours, parameter.grad)
    with torch.no_grad():
        forecast = torch.stack(plain.critic_forecast(group, states))
        assert 0 < score.outside(forecast.sum(0)).float().mean() < 1
        torch.testing.assert_close(group(inputs), forecast, atol=1e-4, rtol=1e-4)
        torch.testing.assert_close(
            group(inputs[:, 1:], slice(1, None)), forecast[:, 1:], atol=1e-4, rtol=1e-4
        )


def test_the_likelihood_ratio_gradient_equals_the_plain_one():
    agent = trainer(*SMALL["paper"], "contract.days=10", "trainer.dynamic.noise=0.05")
    agent.run_epoch(0)
    agent.actor_gradient(Rng(1))
    fast, (episodes,) = gradients(*agent.policy.parameters()), agent.play(200, Rng(1))
    paths, noise = plain.batch_first(episodes.paths), episodes.noise.permute(1, 2, 0)
    plain.actor_backward(agent.task, agent.policy, agent.critic, paths, noise, 0.05, 200)
    assert_same_gradient(fast, gradients(*agent.policy.parameters()))


def test_the_pathwise_gradient_is_the_mean_of_the_likelihood_ratio_one():
    agent = trainer(*SMALL["paper"], "contract.days=4", "trainer.dynamic.noise=0.1", "alpha=0.8")
    found = []
    for kind in ("likelihood_ratio", "pathwise"):
        agent.recipe = replace(
            agent.recipe,
            gradient=kind,
            actor=replace(agent.recipe.actor, max_paths=10**5, tail_paths=10**5),
        )
        agent.actor_gradient(Rng(2))
        found.append(gradients(*agent.policy.parameters()))
    assert (found[0] - found[1]).norm() < 0.1 * found[1].norm()


def test_the_static_gradient_equals_the_plain_one():
    agent = trainer(*SMALL["paper_static"], "contract.days=10")
    with torch.no_grad():
        agent.threshold += 3
    parameters = [*agent.policy.parameters(), agent.threshold]
    agent.gradient(Rng(3))
    fast, (paths,) = gradients(*parameters), agent.task.problem.paths(200, Rng(3))
    plain.static_backward(agent.task, agent.policy, agent.threshold, plain.batch_first(paths), 200)
    assert_same_gradient(fast, gradients(*parameters))


@pytest.mark.parametrize("final", [True, False])
def test_targets_catch_up_at_a_groups_end_only_if_asked(final):
    key = "trainer.dynamic.critic.final_target_update"
    agent = trainer(*SMALL["paper"], "contract.days=8", f"{key}={final}")
    agent.run_epoch(0)
    pairs = zip(agent.critic.groups, agent.evaluation.targets, strict=True)
    assert [torch.equal(group.bias, target.bias) for group, target in pairs] == [final] * 4


def test_the_paper_preset_draws_the_papers_number_of_paths():
    recipe = spec_of("trainer=paper").trainer
    totals = [
        recipe.critic.paths + 2048 + 3 * recipe.actor.paths(alpha)
        for alpha in (0.925, 0.95, 0.975, 0.99)
    ]
    assert totals == pytest.approx([100_352, 141_312, 264_192, 632_832], abs=1)


@pytest.mark.parametrize("groups", [1, 3, 7, 18])
def test_shifts_and_groups_change_no_recovered_value(groups):
    """With independent normal costs the nested CVaR is the sum of the daily ones."""
    settings = quick_critic(
        groups=groups, paths=4000, batch=500, first_steps=80, steps=80, target_period=10
    )
    critic = GroupedCritic(problem("gbm", 7), settings, Rng(0))
    evaluation, means = (
        PolicyEvaluation(critic, settings, Log(40.0), 0.9),
        torch.tensor([30.0, -50, 5, 80, -20, 1, 60]),
    )
    inputs = torch.zeros(settings.features(critic.problem), 7, 4000)
    for epoch in range(8):
        evaluation.run_epoch(
            epoch, inputs, means[:, None] + 0.2 * Rng(epoch).normal(7, 4000), Rng("batch", epoch)
        )
    assert critic.shifts.abs().min() > 10
    exact = (means + 0.2 * normal_cvar(0.9)).flip(0).cumsum(0).flip(0)
    torch.testing.assert_close(critic(inputs)[1][:, 0], exact, atol=0.25, rtol=0)


@pytest.mark.parametrize(("kind", "stress"), [(Log, 1.0), (PAPER_SCORES[3], 2.0)])
def test_a_short_critic_finds_the_exact_nested_cvar(kind, stress):
    case = problem("gbm", 3, volatility=1.5)
    settings = quick_critic(
        groups=2,
        paths=30_000,
        batch=2048,
        first_steps=400,
        steps=400,
        target_period=100,
        learning_rate=0.1,
        stress=stress,
    )
    task = Task(case, analytic(case), 0.9, kind(40.0), 0, CPU)
    *_, reading = critic_readings(task, RulePolicy(case, Delta()), settings, 8)
    assert reading == pytest.approx(
        Grid(case, 0.9).risk(RulePolicy(case, Delta())).capital, rel=0.1
    )


def test_static_training_beats_the_delta_hedge():
    agent = trainer(
        "objective=static",
        "market=heston_nandi",
        "contract.days=21",
        "transaction_cost=0.005",
        "trainer.static.actor.decay=0.98",
    )
    for epoch in range(10):
        agent.run_epoch(epoch)
    case = agent.task.problem
    losses = terminal_losses(
        {"run": agent.policy, **baselines(case)},
        agent.task.pricer,
        episodes(case, 20_000, Rng("test")),
    )
    own, *others = (cvar(x, 0.95) for x in losses.values())
    assert own < 0.95 * min(others)


def test_the_static_policy_is_a_mean_of_the_weights_that_training_passed_through():
    agent, seen = trainer(*SMALL["static"], "contract.days=4"), []
    weights = agent.learner.network.weights[-1]
    agent.optimizer.register_step_post_hook(lambda *_: seen.append(weights.detach().clone()))
    agent.run_epoch(0)
    assert not torch.allclose(*seen)
    torch.testing.assert_close(agent.policy.network.weights[-1], 0.1 * seen[0] + 0.9 * seen[1])


def test_quick_lowers_the_exact_dynamic_risk():
    agent = trainer(
        "market=heston_nandi",
        "contract.days=10",
        "transaction_cost=0",
        "trainer.dynamic.critic.groups=2",
    )
    grid = Grid(agent.task.problem, 0.95)
    before = grid.risk(agent.policy).capital
    for epoch in range(25):
        agent.run_epoch(epoch)
    assert (
        grid.risk(agent.policy).capital
        < 0.99 * before
        < grid.risk(RulePolicy(agent.task.problem, Delta())).capital
    )


def test_runs_that_differ_in_their_score_see_the_same_paths():
    one, other, reseeded = (
        trainer(*SMALL["quick"], "contract.days=5", x)
        for x in ("scoring=log", "scoring=arctan", "seed=1")
    )
    costs = [
        agent.critic_batch(agent.task.rng("critic", epoch))[1]
        for agent, epoch in ((one, 0), (other, 0), (reseeded, 0), (one, 1))
    ]
    assert [torch.equal(costs[0], x) for x in costs[1:]] == [True, False, False]


@every_trainer
def test_a_trainer_restored_after_any_epoch_ends_with_the_same_weights(name):
    unbroken, state = trainer(*SMALL[name], "contract.days=4"), None
    for epoch in range(4):
        unbroken.run_epoch(epoch)
        restored, buffer = trainer(*SMALL[name], "contract.days=4"), io.BytesIO()
        if state:
            restored.load_state_dict(state)
        restored.run_epoch(epoch)
        torch.save(restored.state_dict(), buffer)
        state = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    torch.testing.assert_close(
        restored.policy.state_dict(), unbroken.policy.state_dict(), rtol=0, atol=0
    )
    if unbroken.critic:
        torch.testing.assert_close(
            restored.critic.state_dict(), unbroken.critic.state_dict(), rtol=0, atol=0
        )
