import torch

from hedging.core.soap import Soap
from hedging.core.tensors import Rng


def test_it_solves_least_squares_on_correlated_inputs_where_adam_stalls():
    rng = Rng(0)
    inputs = rng.normal(1, 256) + 0.03 * rng.normal(8, 256)
    truth = rng.normal(3, 8)

    def error(kind):
        weights = torch.zeros(3, 8, requires_grad=True)
        optimizer = kind([weights])
        for step in range(300):
            optimizer.zero_grad()
            ((weights - truth) @ inputs).square().mean().backward()
            optimizer.param_groups[0]["lr"] = 0.1 * 0.99**step
            optimizer.step()
        return float((weights.detach() - truth).norm() / truth.norm())

    assert error(Soap) < 0.02 and error(torch.optim.Adam) > 0.2
