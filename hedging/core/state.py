"""What is known on one date of a path."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class State:
    """A batch of states: the spots and any named tensors, each [components, ...batch axes].

    Paths are states whose batch axes are [days + 1, B]. Two names have a meaning of their own, and
    are filled in for a market that leaves them out.

    Examples:
        >>> markets.State(spots, mood=0 * spots)[-1].spot
        tensor([[104.]])
    """

    spot: Tensor  # [N, ...]
    variance: Tensor  # [N, ...], of the coming day's log return
    q: Tensor  # [N(N+1)/2, ...], the packed matrix whose normalization is the correlation

    def __init__(
        self, spot: Tensor, variance: Tensor | None = None, q: Tensor | None = None, **more: Tensor
    ) -> None:
        given = {"spot": spot, "variance": variance, "q": q, **dict(sorted(more.items()))}
        vars(self).update({name: x for name, x in given.items() if x is not None})

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(f"the state holds no {name}, only {', '.join(vars(self))}")

    @property
    def shape(self) -> torch.Size:
        return self.spot.shape[1:]

    @property
    def named(self) -> dict[str, Tensor]:
        return dict(vars(self))

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return tuple(vars(self).values())

    def replace(self, **tensors: Tensor) -> "State":
        """With these tensors changed or added."""
        return State(**vars(self) | tensors)

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return State(**{name: function(x) for name, x in vars(self).items()})

    def __getitem__(self, index: Any) -> "State":
        """Index the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        return self.map(lambda x: x[(slice(None), *index)])

    @staticmethod
    def cat(states: Sequence["State"], axis: int = 0) -> "State":
        """Join along a batch axis."""
        names = vars(states[0])
        return State(**{n: torch.cat([vars(s)[n] for s in states], axis + 1) for n in names})
