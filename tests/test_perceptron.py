import pytest
import torch

from hedging.core.kernels import perceptron
from hedging.core.kernels.fused import has_a_compiler
from hedging.core.networks import Mlp
from hedging.core.tensors import Rng

pytestmark = pytest.mark.skipif(not has_a_compiler(), reason="there is no C compiler")


@pytest.fixture(autouse=True)
def on_any_processor(monkeypatch):
    monkeypatch.setattr(perceptron, "AVX512", True)
    monkeypatch.setattr(perceptron, "FEWEST_SAMPLES", 1)


def network_of(inputs, width, outputs):
    network = perceptron.NarrowMlp(inputs, width, outputs, rng := Rng(0))
    for bias in network.biases:
        bias.data = rng.normal(*bias.shape)
    return network


def in_c(outputs):
    return "_Layers" in outputs.grad_fn.next_functions[0][0].name()


@pytest.mark.parametrize(("sizes", "paths"), [((22, 32, 6), 101), ((8, 64, 17), 13)])
def test_the_kernel_has_the_outputs_and_gradients_of_its_twin(sizes, paths):
    network, rng = network_of(*sizes), Rng(1)
    inputs, weights = rng.normal(sizes[0], 4, paths)[:, 1:], rng.normal(sizes[2], 3, paths)
    plain, fast = Mlp.forward(network, inputs), network(inputs)
    assert in_c(fast) and not in_c(plain)
    found = [
        [y, *torch.autograd.grad(y, list(network.parameters()), weights)] for y in (plain, fast)
    ]
    for expected, actual in zip(*found, strict=True):
        assert (expected - actual).abs().max() < 1e-5 * expected.abs().max()


def test_a_sample_that_is_no_number_stays_so_and_spoils_no_other():
    inputs = Rng(1).normal(22, 70)
    inputs[3, 65] = torch.nan
    outputs = network_of(22, 32, 6)(inputs)
    assert in_c(outputs) and outputs.isnan().all(0).nonzero().tolist() == [[65]]
    assert outputs.isnan().sum() == 6


def test_pytorch_does_what_the_kernel_cannot():
    network, inputs = network_of(22, 32, 6), Rng(1).normal(22, 70)
    assert not in_c(network_of(22, 24, 6)(inputs))
    assert not in_c(network(inputs.clone().requires_grad_()))
    with pytest.raises(RuntimeError):
        network(inputs[1:])
    assert not in_c(network.double()(inputs.double()))
