"""What every market provides."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from hedging.core.errors import InputError, require, require_between
from hedging.core.limits import MAX_ASSETS
from hedging.core.settings import Settings, optional
from hedging.core.state import State
from hedging.core.tensors import Rng, column
from hedging.core.units import DAYS_PER_YEAR, START_SPOT
from hedging.markets import packed
from hedging.markets.hints import HINTS, AdversaryHints

__all__ = ["DAYS_PER_YEAR", "START_SPOT", "Market", "State"]

SPOT_SPREAD = 0.15
VARIANCE_SPREAD = 0.3
PILOT_PATHS, PILOT_DAYS = 4096, 64


@dataclass(frozen=True, kw_only=True)
class Market(Settings):
    """One day's dynamics. A market holds plain numbers: tensors follow the state's device.

    Only `step` is required, and `start` if the state holds more than the spots. The rest have
    defaults, which take the variances and correlations as constant and estimate them by simulation.

    Examples:
        >>> class Walk(markets.Market):
        ...     def step(self, state, shocks):
        ...         return markets.State(state.spot * torch.exp(0.01 * shocks))
        >>> hedging.check(Walk)
    """

    _renamed: ClassVar = {
        "begin": "initial_state",
        "advance": "transition",
        "follow": "filter_step",
    }

    # Whether `implied_variance` prices the calls and puts that are sold too, and not only the
    # hedges.
    prices_contracts: ClassVar[bool] = False

    name: str = "custom"
    assets: tuple[str, ...] = ("stock",)
    rate: float = 0.0  # daily, continuously compounded
    dividend_yield: tuple[float, ...] | None = optional(None)  # annual, by asset or one for all
    days_per_year: float = optional(float(DAYS_PER_YEAR))

    def __post_init__(self) -> None:
        rule = f"must name 1 to {MAX_ASSETS} assets"
        require(1 <= self.size <= MAX_ASSETS, "market.assets", rule, f"{self.size} long")
        require_between("market.rate (a daily rate)", self.rate, -0.002, 0.005)
        require_between("market.days_per_year", self.days_per_year, 1, 100_000)
        if self.dividend_yield is not None:
            for value in self.by_asset("dividend_yield"):
                require_between("market.dividend_yield (annual, 0.02 for 2%)", value, -0.5, 0.5)

    def by_asset(self, name: str) -> tuple[float, ...]:
        """A field that holds one number for each asset, or one for all."""
        values = getattr(self, name)
        rule = f"must hold one number, or one for each of the {self.size} assets"
        require(len(values) in (1, self.size), f"market.{name}", rule, list(values))
        return tuple(values * (self.size // len(values)))

    @cached_property
    def dividends(self) -> tuple[float, ...]:
        """Each asset's daily yield, or nothing if none pays. `step` and `observe` leave it out."""
        if not any(self.dividend_yield or ()):
            return ()
        return tuple(value / self.days_per_year for value in self.by_asset("dividend_yield"))

    @property
    def size(self) -> int:
        return len(self.assets)

    @property
    def shock_size(self) -> int:
        """Standard normals that a step takes. The first `size` of them drive the assets."""
        return self.size

    @abstractmethod
    def step(self, state: State, shocks: Tensor) -> State:
        """The next day, from standard normals [shock_size, ...] that the state broadcasts to."""

    def start(self, count: int, device: torch.device | str = "cpu") -> State:
        """The fixed start, `count` times: spots of 100, the rest at its long-run level."""
        state = State(torch.full((self.size, count), START_SPOT, device=device))
        return self._completed(state) if self.provides("long_run_variance") else state

    def observe(self, state: State, spot: Tensor) -> State:
        """The next day, given that it closed at `spot` [N, ...]."""
        if self.hidden_names or not self.constant_variance:
            raise InputError(
                f"{type(self).__name__} cannot follow real prices: its state holds more than the "
                f"spots, so it needs {'quotes=' if self.prices_contracts else 'an observe method'}"
            )
        return self._completed(State(spot))

    def risk_neutral(self) -> "Market | None":
        """The twin that prices. Without one, paths are rescaled to earn the interest rate."""
        return None

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        """Risk-neutral expected sum of squared returns [N, ...] over `days` [...].

        With `stress`, every shock has that variance in place of one.
        """
        return stress * variance * days

    def expected_variance(self, state: State, days: Tensor) -> Tensor:
        """`variance_sum`, for a market in which it depends on more than today's variance."""
        return self.variance_sum(state.variance, days)

    def squared_surprise(self, today: State, tomorrow: State) -> Tensor | None:
        """The day's squared log return less its mean [N, ...], under the risk-neutral twin.

        It only speeds pricing up, so give it only if that mean is known exactly.
        """
        return None

    def implied_variance(self, state: State, moneyness: Tensor, days: Tensor) -> Tensor | None:
        """The daily variance [N, ...] at which options trade, at log(forward / strike) [N, ...].

        Without it, they trade at their price under the risk-neutral twin.
        """
        return state.named.get("implied")

    @cached_property
    def quotes_its_options(self) -> bool:
        """Whether they have prices of their own, which need not be fair."""
        start = self.initial_state(1)
        return self.implied_variance(start, 0 * start.spot, torch.ones(())) is not None

    @property
    def long_run_variance(self) -> tuple[float, ...]:
        return tuple(self._pilot_covariance.diagonal().clamp(min=1e-12).tolist())

    @property
    def long_run_q(self) -> tuple[float, ...]:
        if self.size == 1:
            return (1.0,)
        scale = self._pilot_covariance.diagonal().clamp(min=1e-30).rsqrt()
        correlation = (self._pilot_covariance * scale * scale[:, None]).fill_diagonal_(1)
        return tuple(packed.pack(correlation).tolist())

    @property
    def leverage(self) -> tuple[float, ...]:
        """The slope of each asset's next variance in its log return."""
        return (0.0,) * self.size

    @property
    def variance_ceiling(self) -> float:
        """What no day's variance exceeds."""
        return math.inf

    @cached_property
    def adversary_hints(self) -> AdversaryHints:
        return AdversaryHints(self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in HINTS:
                return getattr(self.adversary_hints, name)
            return object.__getattribute__(self, name)

    @property
    def pricing_model(self) -> "Market | None":
        """The market that values options, and simulates from any state. Stored paths have none."""
        return self

    def require_days(self, days: int) -> None:
        """Refuse a contract that outlasts its paths."""

    @property
    def finite(self) -> bool:
        """Whether it has only so many paths."""
        return self.pricing_model is not self

    def available(self, count: int) -> int:
        """How many paths training gets when it asks for `count`."""
        return count

    def save(self, folder: Path) -> None:
        """Keep in a run's folder whatever its fields do not hold."""

    def stored_paths(self, count: int, days: int, rng: Rng, part: str) -> Tensor | None:
        """Spots [N, days + 1, B] for `part` (train, monitor or test), if it holds such."""
        return None

    @property
    def default_weights(self) -> tuple[float, ...]:
        return (1 / self.size,) * self.size

    @property
    def lognormal(self) -> bool:
        """Whether this is one asset with constant variance, for which Black's formula is exact."""
        return False

    @cached_property
    def constant_variance(self) -> bool:
        return self.lognormal or "variance" not in self._own_names

    @cached_property
    def constant_correlation(self) -> bool:
        return self.size == 1 or "q" not in self._own_names

    @cached_property
    def hidden_names(self) -> tuple[str, ...]:
        """The state's tensors beside the spots, the variances and Q."""
        return tuple(name for name in self._own_names if name not in ("spot", "variance", "q"))

    def provides(self, member: str) -> bool:
        """Whether the class has its own version of an optional member."""
        return getattr(type(self), member) is not getattr(Market, member)

    def initial_state(self, count: int, device: torch.device | str = "cpu") -> State:
        """`start`, with the variances and Q filled in."""
        return self._completed(self.start(count, device))

    def transition(self, state: State, shocks: Tensor) -> State:
        """`step`, with the variances and Q filled in and the dividends paid out."""
        after = self._completed(self.step(state, shocks))
        if not self.dividends:
            return after
        return after.replace(spot=after.spot * column(self.dividends, after.spot).neg().exp())

    def filter_step(self, state: State, spot: Tensor) -> State:
        """`observe`, likewise."""
        return self._completed(self.observe(state, self.with_dividends(spot))).replace(spot=spot)

    def with_dividends(self, spot: Tensor) -> Tensor:
        """What a share held overnight is worth [N, ...], given its close."""
        return spot * column(self.dividends, spot).exp() if self.dividends else spot

    def perturbed_start(self, count: int, rng: Rng) -> State:
        fixed = self.initial_state(count, rng.device)
        spread = 0.0 if self.constant_variance else VARIANCE_SPREAD
        return fixed.replace(
            spot=fixed.spot * torch.exp(SPOT_SPREAD * rng.normal(self.size, count)),
            variance=fixed.variance * torch.exp(spread * rng.normal(self.size, count)),
        )

    def _completed(self, state: State) -> State:
        named = state.named
        for name in {"variance", "q"} - named.keys():
            levels = column(getattr(self, f"long_run_{name}"), state.spot)
            named[name] = levels.repeat(1, *state.shape)
        return State(**named)

    @cached_property
    def _own_names(self) -> tuple[str, ...]:
        return tuple(self.step(self.start(1), torch.zeros(self.shock_size, 1)).named)

    @cached_property
    def _pilot_covariance(self) -> Tensor:
        """[N, N], of the daily log returns."""
        state, rng, returns = self.start(PILOT_PATHS), Rng("pilot"), []
        for _ in range(PILOT_DAYS):
            before, state = state, self.step(state, rng.normal(self.shock_size, PILOT_PATHS))
            returns.append((state.spot / before.spot).log())
        return torch.cat(returns, 1).double().cov().view(self.size, self.size)
