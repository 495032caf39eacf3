"""Runs a command under Hydra, alone or as a sweep, and turns failures into plain messages."""

import argparse
import io
import math
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hedging.cli import arguments, launchers, sweep
from hedging.core.console import say, warn
from hedging.core.errors import Diverged, InputError
from hedging.core.signals import stop_on_sigterm, stop_with_parent
from hedging.core.text import listed
from hedging.runs import presets
from hedging.runs.places import ROOT, calibrated_dir

EXPECTED = (InputError, Diverged, OSError, OmegaConfBaseException)
INTERRUPTED = 130


class Outcome(NamedTuple):
    """What a job made. In a single run `text` is the end of stdout."""

    text: str
    reused: bool = False
    link: str | None = None  # for a sweep to print at its end
    metric: float | None = None  # for a sweeper to minimize


Job = Callable[[dict[str, Any]], Outcome]
Identify = Callable[[dict[str, Any]], str]  # equal for cells that would do the same work


class Launch(NamedTuple):
    """One pass over a sweep. After a worker's death there are more: see `_launch`."""

    sweep_dir: Path
    only: int | None = None  # the one cell to run; None: all that have not begun
    again: bool = False

    def runs(self, cell: sweep.Cell) -> bool:
        if self.only is not None:
            return cell.folder.name == str(self.only)
        return not (self.again and cell.outcome)


def _plain(config: DictConfig) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def _message(error: Exception) -> str:
    if isinstance(error, OmegaConfBaseException):
        return str(error).partition("\n")[0]
    return str(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"


def _run_cell(job: Job, identify: Identify | None, config: DictConfig, launch: Launch) -> float:
    """Raises no error, so that no cell stops another. One without a metric gives infinity."""
    cell = sweep.Cell.current(launch.sweep_dir)
    if not launch.runs(cell):
        return math.inf
    try:
        cell.begin(config)
        with stop_with_parent():
            plain = _plain(config)
            if identify and not plain.get("metric") and cell.yields_to_a_twin(identify(plain)):
                return math.inf
            outcome = job(plain)
    except Exception as error:
        say(f"error in {cell.overrides}: {_message(error)}")
        cell.fail(_message(error), traceback.format_exc())
        return math.inf
    text = outcome.text.rpartition("\n")[2]
    cell.record("reused" if outcome.reused else "done", text, link=outcome.link)
    return math.inf if outcome.metric is None else outcome.metric


def _named_by_cell(job: Job, swept: list[str], config: dict[str, Any]) -> Outcome:
    """Each calibration of a sweep is named after its values, so that none replaces another."""
    if swept and (
        config["name"] or not (config["prices"] or config["tickers"] or config["quotes"])
    ):
        others = [str(config[key]) for key in swept if key != "name" and key in config]
        config["name"] = arguments.joined_name(config["name"] or "indices", others)
    return job(config)


def _fail(message: str, code: int = 1) -> NoReturn:
    say(message)
    sys.exit(code)


@contextmanager
def _plain_failures() -> Iterator[None]:
    warnings.showwarning = _show_warning
    try:
        yield
    except EXPECTED as error:
        _fail(f"error: {_message(error)}")


def _show_warning(message: object, *_: object, **__: object) -> None:
    warn(str(message))


def _allow_lazy_help() -> None:
    """Hydra 1.3 gives argparse a help text that is no string, which Python 3.14 refuses."""
    check = getattr(argparse.ArgumentParser, "_check_help", None)
    if check is not None and not hasattr(check, "lenient"):

        def lenient(parser: argparse.ArgumentParser, action: argparse.Action) -> None:
            if isinstance(action.help, str):
                check(parser, action)

        lenient.lenient = True  # type: ignore[attr-defined]
        argparse.ArgumentParser._check_help = lenient  # type: ignore[attr-defined]


def _launch(name: str, job: Job, identify: Identify | None, sweep_dir: Path) -> None:
    """Run Hydra on sys.argv. Exits with 1 if a cell fails.

    joblib gives up when a worker dies. Each cell that was running then gets a pass to itself, which
    tells if it was the cause, and a last pass takes the cells that had not begun.
    """
    queued = any("slurm" in word or "submitit" in word for word in sys.argv[1:])
    passes, tried, here = [Launch(sweep_dir)], set[int](), Path.cwd()
    jobs: list[Any] = []

    def task(config: DictConfig) -> float | None:
        stop_on_sigterm()
        warnings.showwarning = _show_warning
        with chdir(here):  # the user's paths are relative to it, whatever hydra.job.chdir says
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                return _run_cell(job, identify, config, passes[0])
            with _plain_failures():
                outcome = job(_plain(config))
                print(outcome.text)
                return outcome.metric

    stop_on_sigterm()
    run = hydra.main(config_path=str(ROOT / "conf"), config_name=name, version_base="1.3")(task)
    try:
        with launchers.seeing_jobs_out() if queued else nullcontext(jobs) as jobs:
            while passes:
                try:
                    run()
                except (Exception, SystemExit) as stop:
                    suspects = [x for x in sweep.interrupted(sweep_dir) if x not in tried]
                    if not launchers.lost_a_worker(stop) or (
                        passes[0].only is None and not suspects
                    ):
                        raise
                    if passes[0].only is None:
                        warn("a worker died; the cells that were running resume one at a time")
                        passes += [Launch(sweep_dir, x, True) for x in (*suspects, None)]
                        tried.update(suspects)
                del passes[0]
    except KeyboardInterrupt:
        _fail("interrupted; the same command goes on from here", INTERRUPTED)
    finally:
        passed = not sweep_dir.exists() or sweep.conclude(sweep_dir, len(jobs))
    if not passed:
        sys.exit(1)


def main(
    name: str,
    manual: str | None,
    job: Job,
    cells: Callable[[dict[str, Any]], int] | None = None,
    identify: Identify | None = None,
) -> None:
    """Run the command `name` on sys.argv. `manual` is its --help.

    A command with `cells` runs as a sweep over so many values of `cell`, and then once without.
    """
    given = sys.argv[1:]
    if {"-h", "--help"} & set(given):
        print(f"{manual}\nAdd --cfg job to see every key and its value.")
        return
    if isinstance(sys.stdout, io.TextIOWrapper) and "utf" not in sys.stdout.encoding.lower():
        sys.stdout.reconfigure(errors="backslashreplace")  # an unprintable name is no failure
    # PyTorch reads this as it loads. Its idle threads then sleep instead of spinning.
    if "torch" not in sys.modules:
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    _allow_lazy_help()
    output_dir = arguments.output_dir(given)
    sweep_dir = output_dir / "sweeps" / f"{time.strftime('%Y%m%d-%H%M%S')}-{name}-{os.getpid()}"
    places = [place for place in (ROOT, calibrated_dir(output_dir)) if place.is_dir()]
    flags, overrides = arguments.flags_first(arguments.prepare(given, name))
    if name in ("train", "walk_forward"):
        settings = arguments.settings(overrides)
        markets, trusted = listed(settings.get("market", "")), listed(settings.get("trusted", ""))
        with _plain_failures():
            presets.require_plain_markets(output_dir, markets, trusted)
        overrides = presets.implied_trainer(settings) + overrides
    overrides = arguments.implied_model(name, overrides)
    if name == "hedge":
        overrides = arguments.gather_training(overrides)
    if name == "calibrate" and "--multirun" in flags:
        job = partial(_named_by_cell, job, arguments.swept_keys(overrides))
    if (
        name == "train"
        and "metric" not in arguments.settings(overrides)
        and "hydra/sweeper" in arguments.settings(overrides)
    ):
        overrides = ["metric=risk", *overrides]
    whole = None
    if cells and not flags:
        with _plain_failures():
            whole = presets.resolved(
                presets.compose(
                    name, [o for o in overrides if not o.lstrip("+~").startswith("hydra")]
                )
            )
            flags, overrides = ["--multirun"], [*overrides, f"cell=range({cells(dict(whole))})"]
    sys.argv[1:] = [
        *flags,
        f"hydra.searchpath=[{','.join(arguments.quote(f'file://{place}') for place in places)}]",
        f"hydra.sweep.dir={arguments.quote(str(sweep_dir))}",
        *overrides,
    ]

    _launch(name, job, identify, sweep_dir)
    if whole is not None:
        with _plain_failures():
            print(job(whole).text)
