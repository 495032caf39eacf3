"""Our side of the race: `objective=static`, as it comes.

python -m benchmarks.race_hedging COURSE SEED
"""

import json
import sys

import torch

from benchmarks import race
from benchmarks.runs import epochs_of, spec_of, trainer_of
from hedging.core.hardware import reuse_freed_memory
from hedging.episode import Episode
from hedging.workflows.queries import price_paths

HESTON = f"market.kappa={race.KAPPA} market.xi={race.XI} market.rho={race.RHO}"
KEYS = {
    "call": "market=gbm",
    "lookback": f"market=heston {HESTON} contract=lookback perturb_starts=false",
}


def main(course, seed):
    torch.set_num_threads(1)
    reuse_freed_memory()
    shared = ("objective=static", f"contract.days={race.DAYS}", f"alpha={race.ALPHA}")
    trainer = trainer_of(spec_of(*KEYS[course].split(), *shared, f"seed={seed}"))
    problem = trainer.policy.problem

    @torch.no_grad()
    def hedge(spots, variances):
        paths, _ = price_paths(problem, spots[..., None], variances[..., None] / 252, {})
        return trainer.policy.rollout(Episode.of(problem, paths))[0].T.numpy()

    steps = epochs_of(trainer)
    print(json.dumps(race.timed_curve(course, steps, hedge, float("inf"))))


if __name__ == "__main__":
    main(*sys.argv[1:])
