"""The straightforward versions: batch-first tensors, a day at a time, autograd through everything.

The tests use them as references, and the benchmark as the times to beat. They share the networks'
weights with the package, and none of its kernels.
"""

import math

import numpy as np
import torch
from scipy import special
from torch.nn.functional import leaky_relu, linear, silu

from hedging.markets import packed
from hedging.markets.base import State


def step(market, spot, variance, q, normals, chi_square):
    """spot, variance and normals are [B, N], q is [B, N, N] and chi_square [B, 1]."""
    omega, alpha, beta, gamma, premium, usual = (
        torch.tensor(getattr(market, name), dtype=spot.dtype)
        for name in ("omega", "alpha", "beta", "gamma", "risk_premium", "correlation")
    )
    nu, a, b = market.dof, market.dcc_a, market.dcc_b
    scale = q.diagonal(dim1=1, dim2=2).sqrt()
    factor = torch.linalg.cholesky(q / (scale[:, :, None] * scale[:, None]))
    t = (factor @ normals[:, :, None])[:, :, 0] * (nu / chi_square).sqrt()
    z = -t.sign() * torch.special.ndtri(torch.from_numpy(special.stdtr(nu, -t.abs().numpy()))).to(t)
    xi = t * math.sqrt((nu - 2) / nu)
    return (
        spot * torch.exp(market.rate + premium * variance + variance.sqrt() * z),
        omega + beta * variance + alpha * (z - gamma * variance.sqrt()) ** 2,
        (1 - a - b) * usual + a * xi[:, :, None] * xi[:, None] + b * q,
    )


def simulate(market, start, days, seed):
    """Spots and variances [days + 1, B, N] and Q [days + 1, B, N, N], from the package's start."""
    random, count = np.random.default_rng(seed), start.shape[0]
    history = [(start.spot.T, start.variance.T, packed.unpack(start.q).permute(2, 0, 1))]
    for _ in range(days):
        normals = torch.from_numpy(random.standard_normal((count, market.size), dtype=np.float32))
        chi_square = torch.from_numpy(random.chisquare(market.dof, (count, 1))).float()
        history.append(step(market, *history[-1], normals, chi_square))
    return tuple(torch.stack(part) for part in zip(*history, strict=True))


def batch_first(paths):
    """The package's paths in the layout that `simulate` returns."""
    return (
        paths.spot.permute(1, 2, 0),
        paths.variance.permute(1, 2, 0),
        packed.unpack(paths.q).permute(2, 3, 0, 1),
    )


def features(problem, spot, variance, q, held, days_left, power):
    scale = q.diagonal(dim1=1, dim2=2).sqrt()
    rows, columns = torch.triu_indices(spot.shape[1], spot.shape[1], 1)
    correlations = (q / (scale[:, :, None] * scale[:, None]))[:, rows, columns]
    relative = (variance / torch.tensor(problem.market.long_run_variance)) ** power
    years = torch.full((len(spot), 1), days_left / 252)
    return torch.cat([spot / problem.contract.strike, relative, correlations, years, held], 1)


def actor_mean(actor, inputs):
    *hidden, last = zip(actor.network.weights, actor.network.biases, strict=True)
    for weight, bias in hidden:
        inputs = leaky_relu(linear(inputs, weight, bias[:, 0]), 0.05)
    return linear(inputs, last[0], last[1][:, 0])


def play(task, actor, paths, noise=None):
    """The states [T, B, F], raw actions [T, B, N] and daily costs [T, B]. `noise` is [T, B, N]."""
    problem, (spots, variances, qs) = task.problem, paths
    days, cost = len(spots) - 1, problem.transaction_cost

    def value(day):
        if day == days:
            return problem.payoff(spots[day].T)
        state = State(spots[day].T, variances[day].T, packed.pack(qs[day].permute(1, 2, 0)))
        return task.pricer(state, days - day)

    held, cash, wealth, rows = torch.zeros_like(spots[0]), value(0), 0.0, []
    for day in range(days):
        inputs = features(
            problem, spots[day], variances[day], qs[day], held, days - day, actor.power
        )
        raw = actor_mean(actor, inputs) + (0 if noise is None else noise[day])
        shares = actor.bound * torch.tanh(raw)
        spent = ((shares - held) * spots[day] + cost * (shares - held).abs() * spots[day]).sum(1)
        cash, held = (cash - spent) * math.exp(problem.market.rate), shares
        now = cash + (held * spots[day + 1]).sum(1) - value(day + 1)
        if day == days - 1:
            now = now - cost * (held.abs() * spots[days]).sum(1)
        rows.append((inputs, raw, wealth - now))
        wealth = now
    return tuple(torch.stack(part) for part in zip(*rows, strict=True))


def critic_forecast(group, states):
    """The VaR and the excess [d, B], from states [d, B, F]."""
    hidden = silu(states @ group.first[:, :-1] + group.first[:, -1:])
    halves = zip(hidden.chunk(2, 2), group.second.chunk(2, 1), group.bias.unbind(1), strict=True)
    value_at_risk, excess = (
        (units @ weights[:, :, None])[:, :, 0] + bias[:, None] for units, weights, bias in halves
    )
    return value_at_risk, leaky_relu(excess, 0.05)


def critic_backward(task, group, states, outcome, index):
    value_at_risk, excess = critic_forecast(group, states[:, index])
    task.score(
        value_at_risk, value_at_risk + excess, outcome[:, index], task.alpha
    ).mean().backward()


def actor_backward(task, actor, critic, paths, noise, sigma, count):
    """Add these paths' part of the likelihood-ratio gradient of a batch of `count`."""
    with torch.no_grad():
        states, raw, costs = play(task, actor, paths, sigma * noise)
        forecasts = [
            critic_forecast(g, states[span])
            for g, span in zip(critic.groups, critic.spans, strict=True)
        ]
        value_at_risk = torch.cat(
            [f[0] - shift for f, shift in zip(forecasts, critic.shifts, strict=True)]
        )
        value = value_at_risk + torch.cat([f[1] for f in forecasts])
        excess = (
            costs + torch.cat([value[1:], torch.zeros_like(value[:1])]) - value_at_risk
        ).relu()
    for day in range(len(states)):
        log_density = (
            torch.distributions.Normal(actor_mean(actor, states[day]), sigma)
            .log_prob(raw[day])
            .sum(1)
        )
        ((excess[day] * log_density).sum() / ((1 - task.alpha) * len(states) * count)).backward()


def static_backward(task, actor, threshold, paths, count):
    """Add these paths' part of the Rockafellar-Uryasev gradient of a batch of `count`."""
    loss = play(task, actor, paths)[2].sum(0)
    ((threshold + (loss - threshold).relu() / (1 - task.alpha)).sum() / count).backward()
