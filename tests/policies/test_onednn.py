import pytest
import torch

from hedging.contracts import Call
from hedging.core import onednn
from hedging.core.tensors import Rng
from hedging.episode import episodes
from hedging.policies.actors import PaperActor
from hedging.problem import Problem
from tests.builders import market


@pytest.mark.skipif(not onednn.PRESENT, reason="this build of PyTorch has no oneDNN")
def test_the_papers_actor_has_the_same_positions_and_gradients_on_either_kernel(monkeypatch):
    banks = market("banks")
    problem = Problem(banks, Call(days=5).on(banks.default_weights), 0.001)
    actor, found = PaperActor(problem, 256, 2.0, 0.5, Rng(0)), []
    (episode,) = episodes(problem, 3000, Rng(1))
    for faster in (False, True):
        monkeypatch.setattr(onednn, "AVX512", faster)
        assert onednn.serves(episode.payoff) == faster
        positions = actor.rollout(episode)
        gradients = torch.autograd.grad(positions.square().mean(), list(actor.parameters()))
        found.append([positions.detach(), *gradients])
    for plain, fast in zip(*found, strict=True):
        assert (plain - fast).abs().max() < 1e-4 * plain.abs().max()
