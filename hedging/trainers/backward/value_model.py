"""The backward sweeps' value model: Black's formula at a learned multiple of a deviation."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from hedging.contracts import Outlook
from hedging.contracts.european import Black
from hedging.core.tensors import soft_clip

REACH = 1.5  # the critic may scale the stressed deviation by e to plus or minus this


def widened(black: Black, output: Tensor) -> Black:
    return black.widen(soft_clip(output, REACH))


class ValueModel(nn.Module, ABC):
    """For each date, a function of the state: the logarithm of that multiple."""

    weights: Tensor  # [days, P]
    basis_size: int

    @abstractmethod
    def weights_on(self, date: int) -> tuple[Tensor, ...]:
        """What `outputs` takes on that date."""

    @abstractmethod
    def outputs(self, outlook: Outlook, *weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The output [...] that the hedge follows, the one that values, and terms for `basis`."""

    @abstractmethod
    def basis(self, terms: Tensor, d1: Tensor) -> Tensor:
        """What the hedge's correction is linear in: [basis_size, ...]."""
