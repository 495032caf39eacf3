"""Today's hedge, in real shares."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from hedging.core.tensors import Rng
from hedging.desk.coverage import outside_training
from hedging.desk.history import history_of
from hedging.desk.placement import Placement
from hedging.desk.position import Holdings
from hedging.desk.schedule import actions
from hedging.desk.term_sheet import in_money
from hedging.episode import Episode, kept
from hedging.evaluation.choice import Choice
from hedging.evaluation.outlook import SoFar
from hedging.markets.base import START_SPOT
from hedging.policies.baselines import Delta
from hedging.policies.rules import RulePolicy
from hedging.pricing.path_pricer import value_after
from hedging.pricing.quoted import on_the_surface
from hedging.pricing.reference import reference_at
from hedging.reviews.critic import ReviewCritic
from hedging.risk.cvar import cvar
from hedging.runs.agent import Agent

VALUE_PATHS, FEWEST_VALUE_PATHS = 8000, 500


class Adviser:
    """One run, on one real contract. Its arrays are by instrument [I], the stocks first."""

    def __init__(self, agent: Agent, placement: Placement, choice: Choice | None = None) -> None:
        self.agent, self.placement, self.schedule = agent, placement, placement.schedule
        self.problem, self.policy = agent.problem, agent.policy
        if placement.contract != agent.spec.contract:
            self.problem = replace(agent.problem, contract=placement.contract)
            self.policy = agent.policy.on(self.problem)
        self.critic = None if choice and choice.share < 1 else agent.critic
        self.policy = choice.policy(self.policy) if choice else self.policy
        closes, hedges = self.schedule.closes, self.problem.hedges
        self.names = [*closes.names]
        self.names += [f"{name} {hedge.kind}" for hedge in hedges[1:] for name in closes.names]
        self.per_share = np.repeat([hedge.per_share for hedge in hedges], len(closes.names))
        self.base = np.tile(placement.base, len(hedges))
        since_sale = closes.shares.iloc[-1] / closes.shares.iloc[-1 - self.schedule.elapsed]
        self.split = np.where(self.per_share, np.tile(since_sale, len(hedges)), 1.0)
        # Real units, as they were at the sale, for each of the run's.
        self.size = placement.units * np.where(self.per_share, START_SPOT / self.base, 1.0)

    @property
    def kept(self) -> np.ndarray | None:
        """[I, dates of its life]: zero on the dates on which an instrument was settled."""
        found = kept(self.problem, len(self.schedule.life) - 1, torch.zeros(()))
        return None if found is None else found[..., 0].numpy()

    def _so_far(self, holdings: Holdings) -> SoFar:
        schedule, device = self.schedule, self.agent.device
        history, sale = history_of(self.problem.market, schedule.closes), -1 - schedule.elapsed
        first = sale if self.agent.policy.needs_the_past else -1
        shares = schedule.closes.shares.iloc[sale].to_numpy()
        scale = torch.tensor(START_SPOT / (self.placement.base * shares))[:, None]
        past = history.states[first:]
        past = past.replace(spot=scale * past.spot).map(lambda x: x.float().to(device))
        cash = (scale * history.dividends[:, first:]).float().to(device)
        units = np.c_[holdings.past, holdings.now][:, first:] / self.size[:, None]
        held = torch.tensor(units).float().to(device)[..., None]
        so_far = SoFar(self.problem, past, cash, schedule.days_left, held[:, :-1], held[:, -1])
        if self.problem.observe_pnl and so_far.date and holdings.now.any() and not holdings.report:
            warnings.warn(
                "this hedge watches its P&L, and without trades= that is taken to be the P&L of "
                "having followed it so far",
                stacklevel=2,
            )
            return replace(so_far, taken=self.policy.rollout(so_far.episode)[:, : so_far.date])
        return so_far

    def _value(self, so_far: SoFar) -> float | None:
        """Of what the position sold has still to pay, on the run's scale."""
        problem, market = self.problem, self.problem.market.pricing_model
        if market is None:
            return None
        if market.prices_contracts and not on_the_surface(market, problem.contract):
            return None
        if problem.contract.closed_form or market.prices_contracts:
            return float(problem.premium(so_far.past[-1:], self.agent.pricer, so_far.days_left))
        count, rng = (
            max(VALUE_PATHS // market.size, FEWEST_VALUE_PATHS),
            Rng("value", device=self.agent.device),
        )
        one, _ = value_after(market, problem.contract, so_far.past, count, rng)
        return problem.contract.quantity * one

    def _table(self, so_far: SoFar, episode: Episode, holdings: Holdings) -> pd.DataFrame:
        """By instrument, in today's units."""
        problem, closes, date = self.problem, self.schedule.closes, so_far.date
        size, real = problem.market.size, self.size * self.split
        hold = so_far.positions(self.policy, episode)[:, 0, 0]
        position = holdings.now * self.split
        table = pd.DataFrame(index=self.names)
        table["price"] = (
            episode.prices.price[:, date, 0].cpu().numpy() * self.placement.units / real
        )
        table.iloc[:size, 0] = closes.traded.iloc[-1]
        table["written_at"], table["position"] = self.base, position
        unchanged = (hold == so_far.held[:, 0]).cpu().numpy()  # so that no rounding is traded
        table["hold"] = np.where(unchanged, position, hold.cpu().numpy() * real)
        table["trade"] = table["hold"] - position
        table["trade_value"] = table["trade"] * table["price"]
        rough = reference_at(
            problem.market, problem.contract, episode.states[date], so_far.days_left
        )
        if rough is not None:
            delta = problem.contract.quantity * rough.delta[:, 0].cpu().numpy() * real[:size]
            table["delta"] = np.r_[delta, np.zeros(len(real) - size)]
        return table + 0.0  # no negative zero

    def _risk_left(self, so_far: SoFar, value: float, count: int, delta: bool) -> dict[str, Any]:
        policies = [self.policy, *[RulePolicy(self.problem, Delta())] * delta]
        losses = self.placement.units * so_far.remaining_losses(policies, value, count).double()
        alpha = self.agent.spec.alpha
        found: dict[str, Any] = {"alpha": alpha, "cvar": float(cvar(losses[0], alpha))}
        found |= {"mean_pnl": -float(losses[0].mean()), "paths": count}
        if isinstance(critic := self.critic, ReviewCritic):
            critic = copy.deepcopy(critic, {id(critic.problem): self.problem})
            capital = so_far.capital(self.policy, critic, count) - value
            review = min(
                -(-(so_far.date + 1) // critic.every) * critic.every - so_far.date, so_far.days_left
            )
            found["dynamic_risk"] = (
                self.placement.units * capital * self.problem.ledger.growth**so_far.days_left
            )
            found["next_review_on"] = f"{self.schedule.ahead[review - 1]:%Y-%m-%d}"
        return found | ({"delta_cvar": float(cvar(losses[1], alpha))} if delta else {})

    def _listed(self) -> dict[str, dict[str, Any]]:
        """The strike and the expiry of each listed option that is traded today."""
        closes, found = self.schedule.closes, {}
        for hedge in self.problem.hedges:
            if hedge.roll_days and hasattr(hedge, "moneyness"):
                age = self.schedule.elapsed % hedge.roll_days
                spots = (closes.traded * closes.shares).iloc[-1 - age] / closes.shares.iloc[-1]
                for name, spot in spots.items():
                    terms = {"strike": hedge.moneyness * spot, "days_left": hedge.roll_days - age}
                    found[f"{name} {hedge.kind}"] = terms
        return found

    def _stale(self) -> list[str]:
        closes, found = self.schedule.closes[-1 - self.schedule.elapsed :], []
        for name, fresh in closes.fresh.items():
            if not fresh.all():
                days = fresh.index[~fresh]
                found.append(
                    f"{name} has no fresh close on {len(days)} sessions from {days[0]:%Y-%m-%d} to "
                    f"{days[-1]:%Y-%m-%d}: the close before them stands in"
                )
        if closes.only_adjusted and len(closes) > 1:
            found.append(
                f"the file has only adjusted closes of {', '.join(closes.only_adjusted)}, so "
                "fixings "
                "before a split or a dividend are not those as traded; add the column of closes"
            )
        return found

    @torch.no_grad()
    def advise(self, holdings: Holdings, options: float, risk_paths: int) -> dict[str, Any]:
        placement, schedule, market = self.placement, self.schedule, self.problem.market
        so_far, contract, money = self._so_far(holdings), placement.contract, placement.money
        episode, today, value = so_far.episode, so_far.past[-1:], self._value(so_far)
        table, terms = self._table(so_far, episode, holdings), in_money(contract, money)
        ended = episode.states.named.get("ended", episode.states.spot[:1] * 0)[0, : so_far.date + 1]
        wait = -so_far.date % self.problem.trade_every
        names, life = schedule.closes.names, schedule.life.strftime("%Y-%m-%d")
        unseen = outside_training(self.agent, today, so_far.held, schedule.days_left, names)
        volatility = (market.days_per_year * today.variance[:, 0]).sqrt().tolist()
        advice = {
            "date": life[schedule.elapsed],
            "written_on": None if schedule.written is None else life[0],
            "expires_on": life[-1],
            "days_left": schedule.days_left,
            "exchange": schedule.calendar.exchange,
            "calendar": str(schedule.calendar),
            "contract": contract.kind,
            "side": "sold" if contract.quantity > 0 else "bought",
            "options": options,
            "basket": money * float(contract.basket(today.spot)),
            "strike": terms.get("strike"),
            "terms": terms,
            "ended_on": life[int(ended[:, 0].argmax())] if ended.any() else None,
            "next_trade_on": life[schedule.elapsed + wait] if wait < schedule.days_left else None,
            "option_value": None if value is None else placement.units * value,
            "assets": table.to_dict("index"),
            "listed": self._listed(),
            "volatility": dict(zip(names, volatility, strict=True)),
            "actions": actions(schedule),
            "blotter": holdings.report or None,
            "warnings": [*self._stale(), *([] if ended.any() else unseen)],
        }
        if risk_paths and value is not None:
            advice["risk_left"] = self._risk_left(so_far, value, risk_paths, "delta" in table)
        return advice
