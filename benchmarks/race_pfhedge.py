"""pfhedge's side of the race. It runs in an environment of its own: pfhedge needs NumPy 1.

python -m benchmarks.race_pfhedge COURSE MODEL LEARNING_RATE PATHS SECONDS SEED JUDGES_SEED
"""

import itertools
import json
import sys
import time

import torch
from pfhedge.instruments import BrownianStock, EuropeanOption, HestonStock, LookbackOption
from pfhedge.nn import BlackScholes, Clamp, ExpectedShortfall, Hedger, MultiLayerPerceptron
from pfhedge.nn.functional import pl

from benchmarks import race


class NoTransactionBand(torch.nn.Module):
    """Imaki and others' network: stay within learned distances of the Black-Scholes delta."""

    def __init__(self, option, opening=0.03):
        super().__init__()
        self.black_scholes, self.clamp = BlackScholes(option), Clamp()
        self.widths = MultiLayerPerceptron(len(self.black_scholes.inputs()), 2)
        # A band that starts shut has no gradient to open it, and some seeds never leave the delta.
        torch.nn.init.zeros_(self.widths[-2].weight)
        torch.nn.init.constant_(self.widths[-2].bias, opening)

    def forward(self, inputs):
        state, held = inputs[..., :-1], inputs[..., -1:]
        below, above = torch.nn.functional.leaky_relu(self.widths(state)).chunk(2, -1)
        delta = self.black_scholes(state)
        return self.clamp(held, delta - below, delta + above)


class FreeBand(NoTransactionBand):
    """The band with inputs of order one, a centre that may leave delta, and a width above zero."""

    def __init__(self, option):
        super().__init__(option, opening=0.0)

    def forward(self, inputs):
        state, held = inputs[..., :-1], inputs[..., -1:]
        delta, time_left = self.black_scholes(state), state[..., 1:2] * 252 / race.DAYS
        moneyness = state[..., :1] / (race.VOLATILITY * state[..., 1:2].sqrt())
        features = [moneyness.clamp(-4, 4), 4 * delta - 2, 4 * time_left.sqrt() - 2]
        shift, width = self.widths(torch.cat(features, -1)).chunk(2, -1)
        room = (delta * (1 - delta)).sqrt()
        centre, width = delta + 0.2 * room * shift, room * torch.sigmoid(width - 2)
        return self.clamp(held, centre - width, centre + width)


MODELS = {
    "band": NoTransactionBand,
    "free_band": FreeBand,
    "mlp": lambda option: MultiLayerPerceptron(len(BlackScholes(option).inputs()) + 1, 1),
}


def option_of(course):
    trading, terms = (
        {"cost": race.COST, "dt": 1 / 252},
        {"strike": 1.0, "maturity": race.DAYS / 252},
    )
    if course == "call":
        return EuropeanOption(BrownianStock(race.VOLATILITY, **trading), **terms)
    stock = HestonStock(race.KAPPA, race.VOLATILITY**2, race.XI, race.RHO, **trading)
    return LookbackOption(stock, **terms)


def main(course, model, learning_rate, paths, budget, seed, judges_seed):
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    option = option_of(course)
    stock = option.underlier
    hedger = Hedger(MODELS[model](option), [*BlackScholes(option).inputs(), "prev_hedge"])
    criterion, formula = ExpectedShortfall(1 - race.ALPHA), BlackScholes(option)
    optimizer = torch.optim.Adam(hedger.parameters(), learning_rate)
    spent = 0.0

    def step():
        """Hedger.fit's step, with the premium, the liquidation and a falling learning rate."""
        nonlocal spent
        began = time.perf_counter()
        optimizer.param_groups[0]["lr"] = learning_rate * 0.02 ** (spent / budget)
        if course == "call":
            option.simulate(paths, init_state=(torch.exp(race.SPREAD * torch.randn(paths, 1)),))
            terms = torch.tensor(option.maturity), torch.tensor(race.VOLATILITY)
            premium = formula.price(stock.spot[:, 0].log(), *terms)
        else:
            option.simulate(paths)
            premium = 0.0  # the same on every path
        shares, spots = hedger.compute_hedge(option), stock.spot
        wealth = pl(spots[:, None], shares, [race.COST], option.payoff())
        optimizer.zero_grad()
        criterion(wealth + premium - race.COST * spots[:, -1] * shares[:, 0, -1].abs()).backward()
        optimizer.step()
        spent += time.perf_counter() - began

    def hedge(spots, variances):
        stock.register_buffer("spot", torch.tensor(spots / race.STRIKE).float())
        if course == "lookback":
            stock.register_buffer("variance", torch.tensor(variances).float())
        with torch.no_grad():
            return hedger.compute_hedge(option)[:, 0, :-1].detach().numpy()

    steps = (step() for _ in itertools.count())
    print(json.dumps(race.timed_curve(course, steps, hedge, budget, judges_seed)))


if __name__ == "__main__":
    course, model, learning_rate, *whole_numbers = sys.argv[1:]
    main(course, model, float(learning_rate), *map(int, whole_numbers))
