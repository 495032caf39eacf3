"""Each traced kernel against the PyTorch code that it was traced from."""

import math
from contextlib import contextmanager

import pytest
import torch

from benchmarks.runs import spec_of
from hedging.core.kernels import compiler
from hedging.core.kernels import fused as kernels
from hedging.core.kernels.fused import fused, kernel_of
from hedging.core.kernels.scan import scanned
from hedging.core.tensors import Rng
from hedging.episode import Episode, episodes
from hedging.markets.paths import simulate
from hedging.policies.baselines import baselines
from hedging.risk import CVaR

pytestmark = pytest.mark.skipif(not kernels.has_a_compiler(), reason="there is no C compiler")
PATHS = 301  # no multiple of a register's lanes


class Owner:
    pass


@pytest.fixture
def twins(monkeypatch):
    """Calls a function without kernels and with them, and says how many it built and refused."""

    def both(function):
        made, checked = [], kernels._checked
        monkeypatch.setattr(kernels, "FEWEST_DAYS", math.inf)
        plain = function()
        monkeypatch.setattr(kernels, "FEWEST_DAYS", 1)
        monkeypatch.setattr(kernels, "_kernels", {})
        monkeypatch.setattr(kernels, "_checked", lambda *x: made.append(checked(*x)) or made[-1])
        fast = function()
        assert made and all(made)
        return zip(fast, plain, strict=True)

    return both


def assert_near(pairs, tolerance):
    for ours, theirs in pairs:
        assert ours.shape == theirs.shape
        assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max()


@contextmanager
def compiler_is(monkeypatch, command):
    with monkeypatch.context() as patch:
        patch.setenv("CC", command)
        patch.setattr(kernels, "built", compiler.built.__wrapped__)
        yield


ONE_ARGUMENT = {
    torch.exp: (-80, 80),
    torch.exp2: (-120, 120),
    torch.expm1: (-2, 2),
    torch.erfc: (-4, 4),
    torch.sigmoid: (-60, 60),
    torch.log: (1e-3, 50),
    torch.log1p: (-0.999, 3),
    torch.rsqrt: (1e-6, 9),
    torch.relu: (-1, 1),
    lambda x: x.abs().pow(1 / 3): (-50, 50),
}


@pytest.mark.parametrize("lanes", ["", "-U__AVX512F__ -U__AVX2__"])
def test_special_functions_keep_single_precision_and_their_limits(lanes, monkeypatch):
    def each(x):
        return [torch.stack([f(row) for f, row in zip(ONE_ARGUMENT, x, strict=True)])]

    inside = torch.stack([torch.linspace(*ends, 20001) for ends in ONE_ARGUMENT.values()])
    edges = torch.tensor(
        [0, 1e-12, -1e-12, 1, -1, -2, 1e3, -1e3, 1e30, math.inf, -math.inf, math.nan]
    )
    x = torch.cat([inside, edges.expand(len(inside), -1)], 1)[:, None]
    with compiler_is(monkeypatch, f"cc {lanes}"):
        kernel = kernel_of(owner := Owner(), each, [x])
    assert owner and kernel
    exact = each(x.double())[0].float()
    torch.testing.assert_close(
        kernel([x], *x.shape[1:])[0], exact, rtol=2e-6, atol=0, equal_nan=True
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x: [x - x.mean(-1, keepdim=True)],  # mixes paths
        lambda x: [x + torch.rand_like(x)],
        lambda x: [x * float(x.max())],
        lambda x: [x.double().exp().float()],
        lambda x: [torch.from_numpy(x.numpy() * 1.000001)],
        lambda x: [x.sort(0).values],
        lambda x: [x[(x > 0).long()[0, 0]][None]],
    ],
)
def test_a_function_that_is_not_arithmetic_by_path_gets_no_kernel(function):
    assert kernel_of(owner := Owner(), function, [Rng(0).normal(3, 1, PATHS)]) is None and owner


def test_without_a_compiler_pytorch_does_the_work(monkeypatch):
    x, owner = Rng(0).normal(2, PATHS), Owner()
    with compiler_is(monkeypatch, "no-such-compiler"):
        assert not kernels.repays(252, 10_000)
        assert torch.equal(fused(owner, lambda x: [x.exp()], [x])[0], x.exp())


def test_a_kernel_ends_with_its_owner():
    owner = Owner()
    assert kernel_of(owner, lambda x: [2 * x], [torch.ones(1, 1, PATHS)])
    key = id(owner)
    del owner
    assert key not in kernels._kernels


def test_a_scan_and_its_gradient_match_a_linear_recursion():
    first, rises = (
        Rng(i).normal(*x).requires_grad_() for i, x in enumerate([(1, PATHS), (1, 9, PATHS)])
    )
    found = scanned(owner := Owner(), lambda x, rise: x / 2 + rise, first, [rises])
    halves = 0.5 ** torch.arange(8, -1, -1.0)[:, None]
    torch.testing.assert_close(found[:, -1], first / 2**9 + (halves * rises).sum(1))
    found[:, -1].sum().backward()
    assert owner and torch.equal(rises.grad[0], halves.expand(-1, PATHS))
    assert (first.grad == 2**-9).all()


@pytest.mark.parametrize(
    "keys", ["market=banks market.dividend_yield=[0.03]", "market=heston market.xi=2", "market=gbm"]
)
def test_paths_are_the_same(keys, twins):
    market = spec_of(*keys.split()).market
    start = market.perturbed_start(PATHS, Rng(0))
    assert_near(twins(lambda: simulate(market, start, 12, Rng(1)).tensors), 1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        "market=banks",
        "market=gbm contract=put market.dividend_yield=[0.05] trade_every=3 transaction_cost=0",
        "market=gbm contract=barrier contract.barrier=103 hedges=options hedges.call.days=3 "
        "hedges.put.days=5 hedges.call.quadratic_cost=0.01 hedges.stock.max_position=0.2",
        "market=heston contract=asian contract.quantity=-2 network=gru hedges=variance_swap",
    ],
)
def test_positions_losses_and_gradients_are_the_same(keys, twins):
    spec = spec_of("objective=static", "contract.days=8", *keys.split())
    problem = spec.problem()
    actor = spec.trainer.actor.build(problem, spec.network, Rng(0))
    for i, weight in enumerate(actor.parameters()):
        weight.data += 0.2 * Rng("weights", i).normal(*weight.shape)
    paths = next(problem.paths(PATHS, Rng(1)))
    held = 0.1 * Rng(2).normal(len(problem.instruments), PATHS)

    def everything():
        found = []
        for episode in (whole := Episode.of(problem, paths), whole.between(3, 7)):
            start = held.clone().requires_grad_()
            positions = actor.rollout(episode, held=start)
            losses = episode.bare_loss(positions, start)
            found += [positions, losses, *torch.autograd.grad(losses.sum(), [*actor.parameters()])]
        return [x.detach() for x in found]

    assert_near(twins(everything), 2e-4)


@pytest.mark.parametrize(
    "keys",
    [
        "market=banks",
        "market=heston contract=put risk=entropic market.dividend_yield=[0.05]",
        "market=heston_nandi trainer=induction",
    ],
)
def test_a_sweeps_hedge_and_capital_are_the_same(keys, twins):
    spec = spec_of("contract.days=8", *keys.split())
    policy = spec.trainer.build(spec.task(None, torch.device("cpu"))).policy
    for table in (policy.regression.weights, policy.correction, policy.band):
        table += 0.05 * Rng(0).uniform(*table.shape)
    paths = next(spec.problem().paths(PATHS, Rng(1)))

    def everything():
        held = torch.zeros_like(paths.spot[:, 0])
        capital = [policy.capital(paths[8 - left], held, left) for left in (8, 5, 1)]
        positions = policy.rollout(Episode.of(policy.problem, paths))
        return [*capital, policy.plan(paths[:3], 6), policy.plan(paths[7], 1), positions]

    assert_near(twins(everything), 1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        "market=banks contract=put market.dividend_yield=[0.05] hedges.stock.min_position=-0.15",
        "market=gbm hedges=option hedges.call.days=3",
        "market=gbm contract=barrier contract.barrier=103",
    ],
)
def test_the_baselines_are_the_same(keys, twins):
    problem = spec_of("objective=static", "contract.days=8", *keys.split()).problem()
    episode = next(episodes(problem, PATHS, Rng(0)))
    # The minimum-variance delta looks its smile up in a table, which a kernel cannot.
    rules = [rule for name, rule in baselines(problem).items() if name != "minimum_variance"]
    assert_near(twins(lambda: [rule.rollout(episode) for rule in rules]), 1e-4)


def test_a_rough_rollout_finds_the_same_bad_paths():
    spec = spec_of("objective=static", "market=gbm", "contract.days=126", "pricer=analytic")
    actor = spec.trainer.actor.build(problem := spec.problem(), spec.network, Rng(0))
    actor.network.weights[-1].data += 0.03 * Rng(1).normal(*actor.network.weights[-1].shape)
    episode = next(episodes(problem, 2000, Rng(2), perturbed=False))
    with torch.no_grad():
        exact, rough = (
            episode.bare_loss(f(episode), None) for f in (actor.rollout, actor.rough_rollout)
        )
    assert not torch.equal(exact, rough)
    assert CVaR(alpha=0.95)(exact) - exact[rough.topk(100).indices].mean() < 0.05 * exact.std()


def test_functions_that_differ_in_a_constant_share_a_build_and_keep_their_own():
    x, owners = torch.rand(1, 2, PATHS, generator=torch.Generator().manual_seed(0)), {}
    for slope in (0.3, 0.7):
        owners[slope] = Owner(), lambda x, slope=slope: [(slope * x).clamp(0.1, math.inf)]
    one, other = (kernel_of(*owner, [x]) for owner in owners.values())
    assert one.library is other.library
    for owner, function in owners.values():
        assert_near(zip(fused(owner, function, [x]), function(x), strict=True), 1e-6)
