"""Runs a command under Hydra, alone or as a sweep, and turns failures into plain messages."""

import contextlib
import io
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hedging.errors import Diverged, InputError
from hedging.runs import arguments
from hedging.runs.signals import stop_on_sigterm
from hedging.runs.storage import read_json, say, warn, write_json, write_text

PACKAGE = Path(__file__).resolve().parent.parent
# A wheel holds conf/ and sweeps/ inside the package, and a checkout beside it.
ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent
EXPECTED = (InputError, Diverged, OSError, OmegaConfBaseException)
INTERRUPTED = 130


class Outcome(NamedTuple):
    """What a job made. In a single run `text` is the end of stdout."""

    text: str
    reused: bool = False


Job = Callable[[dict[str, Any]], Outcome]


def calibrated_dir(output_dir: Path) -> Path:
    """It is on Hydra's search path, so its market/ folder extends the `market` group."""
    return output_dir / "calibrated"


def parallel_slot() -> tuple[int, int | None]:
    """This job's number, and its share of the cores if others run beside it."""
    config = HydraConfig.get()
    if config.mode != RunMode.MULTIRUN:
        return 0, None
    launcher: Any = config.launcher
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if "n_jobs" in launcher:
        workers = launcher.n_jobs if launcher.n_jobs > 0 else max(cores + 1 + launcher.n_jobs, 1)
        return config.job.num, max(cores // workers, 1)
    return config.job.num, (launcher.cpus_per_task or 1) if "cpus_per_task" in launcher else None


def _plain(config: DictConfig) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def _message(error: Exception) -> str:
    if isinstance(error, OmegaConfBaseException):
        return str(error).partition("\n")[0]
    return str(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"


def _run_cell(job: Job, config: DictConfig) -> None:
    """Never raises, so that no cell stops another. The outcome goes to a file in the
    sweep's folder.
    """
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    cell = " ".join(o for o in settings.overrides.task if not o.startswith("output_dir="))

    def record(status: str, text: str) -> None:
        write_json(folder / "outcome.json", {"cell": cell, "status": status, "text": text})

    record("failed", "its process died or was stopped")
    try:
        outcome = job(_plain(config))
    except Exception as error:
        say(f"error in {cell}: {_message(error)}")
        with contextlib.suppress(OSError):
            write_text(folder / "error.txt", traceback.format_exc())
            record("failed", f"{_message(error)} (see {folder / 'error.txt'})")
    else:
        record("reused" if outcome.reused else "done", outcome.text.rpartition("\n")[2])


def _summarize(sweep_dir: Path) -> bool:
    """List a sweep's cells. Returns whether none failed."""
    paths = sorted(sweep_dir.glob("*/outcome.json"), key=lambda path: int(path.parent.name))
    outcomes, counts = [read_json(path) for path in paths], {}
    for status in ("done", "reused", "failed"):
        chosen = [outcome for outcome in outcomes if outcome["status"] == status]
        counts[status] = len(chosen)
        for outcome in chosen:
            print(f"{status:<7}{outcome['cell']}\n       {outcome['text']}")
    print(", ".join(f"{count} {status}" for status, count in counts.items()))
    return not counts["failed"]


def _fail(message: str, code: int = 1) -> NoReturn:
    say(message)
    sys.exit(code)


def main(name: str, manual: str | None, job: Job) -> None:
    """Run the command `name` on sys.argv. `manual` is its --help."""
    given = sys.argv[1:]
    if {"-h", "--help"} & set(given):
        print(f"{manual}\nAdd --cfg job to see every key and its value.")
        return
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith(
        "utf"
    ):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # a name that it cannot show is no failure
    output_dir = arguments.output_dir(given)
    sweep_dir = output_dir / "sweeps" / f"{time.strftime('%Y%m%d-%H%M%S')}-{name}-{os.getpid()}"
    places = [place for place in (ROOT, calibrated_dir(output_dir)) if place.is_dir()]
    sys.argv[1:] = [
        f"hydra.searchpath=[{','.join(arguments.quote(f'file://{place}') for place in places)}]",
        f"hydra.sweep.dir={arguments.quote(str(sweep_dir))}",
        *arguments.prepare(given, all_runs=name == "validate"),
    ]
    if "--multirun" in sys.argv:  # argparse wants the overrides in one stretch
        sys.argv.remove("--multirun")
        sys.argv.insert(1, "--multirun")

    def task(config: DictConfig) -> None:
        stop_on_sigterm()
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            return _run_cell(job, config)
        try:
            print(job(_plain(config)).text)
        except EXPECTED as error:
            _fail(f"error: {_message(error)}")

    stop_on_sigterm()
    try:
        hydra.main(config_path=str(ROOT / "conf"), config_name=name, version_base="1.3")(task)()
    except KeyboardInterrupt:
        _fail("interrupted; the same command goes on from here", INTERRUPTED)
    finally:
        passed = not sweep_dir.exists() or _summarize(sweep_dir)
    if not passed:
        sys.exit(1)
