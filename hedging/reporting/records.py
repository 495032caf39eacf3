"""The stored results of all runs in an output folder, sorted into comparable groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from hedging.core.errors import InputError
from hedging.core.storage import read_json, read_tensors
from hedging.runs.agent import read_spec
from hedging.runs.config import Spec, digest, identity_of
from hedging.runs.folder import OWN_POLICY, RunFolder, run_folders
from hedging.runs.schema import dump


@dataclass(frozen=True)
class Record:
    folder: RunFolder
    name: str
    algorithm: int
    spec: Spec
    result: dict[str, Any]
    history: list[dict[str, float]]
    losses: dict[str, Tensor]  # by policy
    validations: dict[str, dict[str, Any]]  # by policy, and the run's own by the nested `cvar`
    periodic: dict[tuple[str, int], dict[str, Any]]  # all under the CVaR, by policy and period

    @staticmethod
    def read(folder: RunFolder, trusted: Sequence[type]) -> "Record":
        spec, config, result = (
            read_spec(folder, trusted),
            read_json(folder.config),
            read_json(folder.result),
        )
        read_tensors(folder.weights)
        losses = read_tensors(folder.losses)
        for rule in map(read_tensors, folder.judgements):
            result["baselines"][rule["name"]], losses[rule["name"]] = (
                rule["figures"],
                rule["losses"],
            )
        paths = {policy: folder.validation(policy) for policy in [OWN_POLICY, *result["baselines"]]}
        if spec.risk.kind != "cvar":  # the baselines are shown under the nested CVaR alone
            other = {policy: folder.validation(policy, "cvar") for policy in paths}
            paths = other | {OWN_POLICY: paths[OWN_POLICY], "cvar": other[OWN_POLICY]}
        every = [
            read_json(path)
            for path in sorted(folder.path.glob("validation*.json"))
            if "on_policy" not in path.name
        ]
        return Record(
            folder,
            config["name"],
            config["algorithm"],
            spec,
            result,
            read_json(folder.history)["epochs"],
            losses,
            {policy: read_json(path) for policy, path in paths.items() if path.exists()},
            {
                (x["policy"], x.get("review_every", 1)): x
                for x in every
                if x.get("measure", "cvar") == "cvar"
            },
        )

    @cached_property
    def problem_key(self) -> str:
        """Runs that share it were tested on the same paths, with the same premiums."""
        spec, problem = self.spec, replace(self.spec.problem(), observe_pnl=False)
        pricer = spec.pricer.as_first_released()  # as accurate as the default is now
        return identity_of(problem, pricer, spec.evaluation.paths, spec.evaluation.seed)

    @property
    def trainer_key(self) -> str:
        """Runs that share it, their problem, α and model differ in their seed alone."""
        offset = self.spec.scoring and self.spec.scoring.offset
        return digest(self.algorithm, dump(self.spec.trainer), offset, dump(self.spec.evaluation))


def _why_left_out(folder: RunFolder, error: InputError) -> str:
    if folder.finished:
        return str(error)
    if not folder.error.exists():
        return "unfinished"
    return "failed: " + folder.error.read_text(errors="replace").strip().rpartition("\n")[2]


def read_records(output_dir: Path, trusted: Sequence[type] = ()) -> tuple[list[Record], list[str]]:
    """The finished runs, and a line on each folder that is not one."""
    records, left_out = [], []
    for folder in run_folders(output_dir):
        try:
            records.append(Record.read(folder, trusted))
        except InputError as error:
            left_out.append(f"{folder.path.name}: {_why_left_out(folder, error)}")
    return records, left_out
