"""Gaussian-process regression, for a few hundred noisy estimates of a smooth function.

Each input has a length of its own, chosen by the likelihood, so those that do not matter drop out.
Far from its points the fit returns to their mean, which no adversary can turn into a runaway.
"""

import torch
from torch import Tensor

from hedging.core.tensors import blocks, soft_clip

FIRST_STEPS, STEPS, RATE = 40, 6, 0.15  # of Adam, on the logarithms of the lengths
TUNING_POINTS = 320
FIRST_LENGTH, SHRINKAGE = 5.0, 0.02  # in deviations; a pull towards it keeps lengths finite
OUTLIER = 8.0
CACHED = 2**19


def _matern(a: Tensor, b: Tensor) -> Tensor:
    """Of smoothness 5/2, between points [n, F] and [m, F]."""
    square = torch.addmm(a.square().sum(1, keepdim=True) + b.square().sum(1), a, b.T, alpha=-2)
    square = square.clamp(min=1e-12)
    distance = square.sqrt()
    return (1 + distance + square / 3) * (-distance).clamp(min=-60).exp()


class Kriging:
    logs: Tensor  # of each input's length, of the amplitude and of the noise

    def __init__(
        self, inputs: Tensor, targets: Tensor, noise: Tensor, later: "Kriging | None"
    ) -> None:
        """From inputs [F, n], and targets [n] with errors in proportion to `noise` [n].

        The search for the lengths starts from those of a `later` fit.
        """
        inputs, targets = inputs.double(), targets.double()
        self.centre = inputs.mean(1, keepdim=True)
        self.spread = inputs.std(1, keepdim=True) + 1e-3 * self.centre.abs() + 1e-6
        self.level, self.size = targets.mean(), targets.std() + 1e-9
        x, y = self._standard(inputs), (targets - self.level) / self.size
        noise = noise.double() / self.size
        noise = noise + 0.1 * noise.mean() + 1e-4
        usual = torch.cat([x.new_full((len(inputs),), FIRST_LENGTH).log(), x.new_zeros(2)])
        self.logs = (usual if later is None else later.logs).clone()
        some = slice(None, None, -(-len(y) // TUNING_POINTS))
        with torch.enable_grad():
            self.logs.requires_grad_()
            optimizer = torch.optim.Adam([self.logs], RATE if later is None else RATE / 2)
            for _ in range(FIRST_STEPS if later is None else STEPS):
                optimizer.zero_grad()
                root = self._root(x[some], noise[some])
                whitened = torch.linalg.solve_triangular(root, y[some, None], upper=False)
                fit = whitened.square().sum() / 2 + root.diagonal().log().sum()
                (fit + SHRINKAGE * (self.logs - usual).square().sum()).backward()
                optimizer.step()
        self.logs = self.logs.detach()
        weights = torch.cholesky_solve(y[:, None], self._root(x, noise))[:, 0]
        self.points, self.weights = x / self.logs[:-2].exp(), weights * self.logs[-2].exp()

    def _standard(self, inputs: Tensor) -> Tensor:
        return soft_clip((inputs - self.centre) / self.spread, OUTLIER).T

    def _root(self, x: Tensor, noise: Tensor) -> Tensor:
        scaled, (amplitude, error) = x / self.logs[:-2].exp(), self.logs[-2:].exp()
        covariance = (
            amplitude * _matern(scaled, scaled) + (error * noise.square() + 1e-5 * amplitude).diag()
        )
        return torch.linalg.cholesky(covariance)

    def __call__(self, inputs: Tensor) -> Tensor:
        """[F, B] to [B]."""
        x = (self._standard(inputs) / self.logs[:-2].exp()).float()
        points, weights = self.points.float(), self.weights.float()
        parts = [
            _matern(x[some], points) @ weights for some in blocks(len(x), CACHED // len(points))
        ]
        return (self.level + self.size * torch.cat(parts)).float()
