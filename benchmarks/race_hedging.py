"""Our side of the race: `trainer=quick objective=static`, as it comes."""

import json

import torch

from benchmarks import race
from benchmarks.runs import spec_of, trainer_of
from hedging.core.hardware import reuse_freed_memory
from hedging.markets.base import State


def main():
    reuse_freed_memory()
    spec = spec_of(
        "market=gbm", "objective=static", f"contract.days={race.DAYS}", f"alpha={race.ALPHA}"
    )
    trainer = trainer_of(spec)

    @torch.no_grad()
    def hedge(spots):
        parts = []
        for part in torch.tensor(spots.T, dtype=torch.float32)[None].split(10_000, 2):
            paths = State(
                part, torch.full_like(part, spec.market.long_run_variance[0]), torch.ones_like(part)
            )
            parts.append(trainer.policy.rollout(paths)[0].T)
        return torch.cat(parts).numpy()

    print(
        json.dumps(
            race.timed_curve(map(trainer.run_epoch, range(trainer.epochs)), hedge, float("inf"))
        )
    )


if __name__ == "__main__":
    main()
