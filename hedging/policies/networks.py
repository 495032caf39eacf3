"""The network inside the guided actor."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from hedging.core.errors import require_between
from hedging.core.kernels.perceptron import NarrowMlp
from hedging.core.limits import MAX_WIDTH
from hedging.core.settings import Settings
from hedging.core.tensors import Rng, seeded_globally

USUAL_WIDTH = 32


@dataclass(frozen=True)
class Network(Settings):
    """How to build the module that corrects the delta hedge.

    Examples:
        >>> class Linear(policies.Network):
        ...     def build(self, inputs, outputs):
        ...         return torch.nn.Linear(inputs, outputs)
        >>> hedging.check(Linear)
    """

    # Whether an output may depend on earlier dates. Such a network is shown the returns too.
    remembers: ClassVar[bool] = True

    @abstractmethod
    def build(self, inputs: int, outputs: int) -> nn.Module:
        """A module from [dates, B, inputs] to [dates, B, outputs] that never looks ahead."""

    def for_actor(self, inputs: int, outputs: int, width: int, rng: Rng) -> nn.Module:
        """The module as the actor calls it, from [inputs, dates, B] to [outputs, dates, B]."""
        with seeded_globally(rng):
            return _ComponentsFirst(self.build(inputs, outputs)).to(rng.device).eval()


class _ComponentsFirst(nn.Module):
    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, inputs: Tensor) -> Tensor:
        dated = inputs if inputs.dim() == 3 else inputs.reshape(len(inputs), 1, -1)
        outputs: Tensor = self.inner(dated.permute(1, 2, 0).contiguous())
        return outputs.permute(2, 0, 1).reshape(-1, *inputs.shape[1:])


class Perceptron(Network):
    """Two hidden layers, as wide as the trainer's `actor.width`. It sees one date at a time.

    Examples:
        >>> run.spec.network
        Perceptron()
    """

    kind = "mlp"
    remembers = False

    def build(self, inputs: int, outputs: int) -> nn.Module:
        return _head(inputs, USUAL_WIDTH, outputs, layers=2)

    def for_actor(self, inputs: int, outputs: int, width: int, rng: Rng) -> nn.Module:
        if type(self).build is not Perceptron.build:
            return super().for_actor(inputs, outputs, width, rng)
        return NarrowMlp(inputs, width, outputs, rng)


def _head(inputs: int, width: int, outputs: int, layers: int) -> nn.Module:
    """A perceptron that starts at zero."""
    hidden = [nn.Linear(width if layer else inputs, width) for layer in range(layers)]
    last = nn.Linear(width, outputs)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*(part for layer in hidden for part in (layer, nn.ReLU())), last)


@dataclass(frozen=True)
class Gru(Network):
    """A gated recurrent layer, and a perceptron on its state and today's inputs.

    Examples:
        >>> policies.Gru(width=8).build(4, 2)(torch.zeros(10, 3, 4)).shape
        torch.Size([10, 3, 2])
    """

    kind = "gru"

    width: int = 16

    def __post_init__(self) -> None:
        require_between("network.width", self.width, 1, MAX_WIDTH)

    def build(self, inputs: int, outputs: int) -> nn.Module:
        return _Recurrent(inputs, self.width, outputs)


class _Recurrent(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.memory = nn.GRU(inputs, width)
        self.head = _head(inputs + width, 2 * width, outputs, layers=2)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs: Tensor = self.head(torch.cat([inputs, self.memory(inputs)[0]], -1))
        return outputs
