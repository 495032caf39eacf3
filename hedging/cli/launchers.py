"""What Hydra's launchers leave undone when a worker dies."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hedging.core.console import say

DEAD_POOL = "TerminatedWorkerError"


def lost_a_worker(stop: BaseException | None) -> bool:
    """Whether joblib gave up because one of its workers died. It then kills the others too."""
    while stop is not None and type(stop).__name__ != DEAD_POOL:
        stop = stop.__context__
    return stop is not None


@contextmanager
def seeing_jobs_out() -> Iterator[list[Any]]:
    """Yields submitit's jobs. Hydra leaves at the first that dies; this waits for the rest."""
    import submitit

    jobs: list[Any] = []
    submit = submitit.Executor.map_array

    def recorded(*arguments: Any) -> Any:
        submitted = submit(*arguments)
        jobs.extend(submitted)
        return submitted

    submitit.Executor.map_array = recorded  # type: ignore[method-assign, assignment]
    try:
        try:
            yield jobs
        except (Exception, SystemExit):
            if running := [job for job in jobs if not job.done()]:
                say(f"a cell has died; waiting for the other {len(running)}")
            for job in running:
                job.wait()
            raise
    except KeyboardInterrupt:
        for job in jobs:
            job.cancel(check=False)
        raise
    finally:
        submitit.Executor.map_array = submit  # type: ignore[method-assign]
