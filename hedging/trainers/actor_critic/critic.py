"""Algorithm 1's critic: groups of dates, each learning its values plus a shift of its own."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hedging.contracts import Outlook
from hedging.core.errors import require_between, require_choice, require_positive
from hedging.core.limits import MAX_PATHS, MAX_WIDTH
from hedging.core.settings import Settings, optional
from hedging.core.tensors import Days, Rng, column
from hedging.critics.base import DailyCritic
from hedging.critics.capital import net_of_price
from hedging.episode import Episode
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.markets.paths import countdown, over_dates
from hedging.pricing.analytic import Pricer
from hedging.pricing.features import raw_features, raw_size, timed_features, timed_size
from hedging.problem import Problem
from hedging.trainers.actor_critic.date_networks import DateNetworks


@dataclass(frozen=True, kw_only=True)
class CriticSettings(Settings):
    """The defaults are the preset `quick`'s.

    Examples:
        >>> trainers.ActorCritic(critic=trainers.CriticSettings(width=16)).critic.width
        16
    """

    network: str = "guided"
    width: int = 32
    groups: int = 18
    paths: int = 2048  # B
    batch: int = 256  # B₁
    first_steps: int = 48  # E₁ in the first epoch
    steps: int = 32  # E₁ after it
    target_period: int = 16  # M
    learning_rate: float = 0.15
    decay: float = 0.9995
    variance_power: float = 1.0  # the paper's critics see (h / h̄) to this power
    stress: float = 1.25  # above 1, costs mark the option at a price with this much variance
    centre: bool = True  # set each date's level in closed form, once an epoch
    match_scores: bool = True  # scale the steps to what they would be under the log score
    excess_pace: float = 20.0  # the excess network's learning rate, as a multiple of the VaR's
    final_target_update: bool = optional(False)  # also update the targets when a group's steps end

    def check(self, key: str) -> None:
        require_choice(f"{key}.network", self.network, ("paper", "guided"))
        require_between(f"{key}.width", self.width, 1, MAX_WIDTH)
        require_between(f"{key}.paths", self.paths, 2, MAX_PATHS)
        require_between(f"{key}.batch", self.batch, 1, 100_000)
        require_between(f"{key}.decay", self.decay, 0, 1)
        require_between(f"{key}.stress", self.stress, 1, 100)
        require_positive(key, self, "groups", "first_steps", "steps", "target_period")
        require_positive(key, self, "learning_rate", "excess_pace", "variance_power")

    def features(self, problem: Problem) -> int:
        market = problem.market
        return raw_size(market) + market.size if self.network == "paper" else timed_size(market) + 1


class GroupedCritic(DailyCritic):
    shifts: Tensor

    def __init__(self, problem: Problem, settings: CriticSettings, rng: Rng) -> None:
        super().__init__()
        self.problem, self.raw = problem, settings.network == "paper"
        self.stress, self.power = settings.stress, settings.variance_power
        days = problem.contract.days
        count = min(settings.groups, days)
        self.spans = [slice(days * g // count, days * (g + 1) // count) for g in range(count)]
        features = settings.features(problem)
        self.groups = [
            DateNetworks(span.stop - span.start, features, settings.width, not self.raw, rng)
            for span in self.spans
        ]
        self.networks = nn.ModuleList(self.groups)
        self.register_buffer("shifts", torch.zeros(count, device=rng.device))

    def inputs(self, state: State, held: Tensor, days_left: Days) -> Tensor:
        """What the networks see [F, ...] of states and the shares held [N, ...]."""
        market, contract = self.problem.market, self.problem.option
        if self.raw:
            return torch.cat([raw_features(market, contract, state, days_left, self.power), held])
        outlook = Outlook.of(market, contract, state, days_left, self.stress)
        gap = held - column(contract.basket_weights, held) * outlook.black.delta
        gap = (gap * state.spot).sum(0, keepdim=True) / outlook.black.basket
        return torch.cat([timed_features(outlook), gap])

    def path_inputs(self, paths: State, positions: Tensor) -> Tensor:
        """The inputs [F, T, B] on paths."""
        held, days = held_before(positions), countdown(positions.shape[1], positions.device)
        return over_dates(
            self.problem.market, paths, lambda t: self.inputs(paths[t], held[:, t], days[t])
        )

    def transitions(
        self, episode: Episode, positions: Tensor, pricer: Pricer
    ) -> tuple[Tensor, Tensor]:
        """What the networks learn from: the inputs [F, T, B] and the daily costs [T, B]."""
        values = self.marks(pricer).along(episode.states)
        costs = self.problem.ledger.daily_costs(episode.prices, positions, values)
        return self.path_inputs(episode.states, positions), costs

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The VaR and the value [T, B], with the shifts taken off, from inputs [F, T, B]."""
        parts = inputs.split([span.stop - span.start for span in self.spans], 1)
        forecasts = [group(part) for group, part in zip(self.groups, parts, strict=True)]
        value_at_risk = torch.cat([f[0] - b for f, b in zip(forecasts, self.shifts, strict=True)])
        return value_at_risk, value_at_risk + torch.cat([f[1] for f in forecasts])

    def first_value(self, group: int, inputs: Tensor) -> Tensor:
        """The value [B] on a group's first date, its shift taken off, from inputs [F, B]."""
        return self.groups[group](inputs[:, None], slice(0, 1)).sum(0)[0] - self.shifts[group]

    def marks(self, pricer: Pricer) -> Pricer:
        """What the option is marked at in the costs that the networks learn from.

        Prices before expiry cancel in the nested risk. A stressed one is closer to the capital
        needed, and leaves the networks less to learn.
        """
        market, contract = self.problem.market, self.problem.option
        return pricer if self.stress == 1 else Pricer(market, contract, self.stress)

    def along(self, paths: State, positions: Tensor, pricer: Pricer) -> tuple[Tensor, Tensor]:
        value_at_risk, value = self(self.path_inputs(paths, positions))
        margin = (self.marks(pricer).along(paths) - pricer.along(paths))[:-1]
        return value_at_risk + self.problem.ledger.growth * margin, value + margin

    def start_value(self, start: State, pricer: Pricer) -> Tensor:
        days, held = self.problem.contract.days, torch.zeros_like(start.spot)
        margin = net_of_price(
            self.problem, self.marks(pricer)(start, days), pricer(start, days), days
        )
        return self.first_value(0, self.inputs(start, held, days)) + margin
