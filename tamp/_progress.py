"""Progress with time left on standard error: a bar on a terminal, sparse lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

_LOG_EVERY_S = 10.0


@contextmanager
def progress(description: str, total: int, *, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Show progress while the block runs."""
    if not show or total <= 0:
        yield lambda steps: None
    elif sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        with bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True),
            redirect_stdout=False,
            speed_estimate_period=600,  # a frame can take longer than rich's default window
        ) as bar:
            task = bar.add_task(description, total=total)
            yield lambda steps: bar.advance(task, steps)
    else:
        yield _log_lines(description, total)


def _log_lines(description: str, total: int) -> Callable[[int], None]:
    started_s = printed_s = time.monotonic()
    done = 0

    def advance(steps: int) -> None:
        nonlocal done, printed_s
        done += steps
        now_s = time.monotonic()
        if steps and (done >= total or now_s - printed_s >= _LOG_EVERY_S):
            printed_s = now_s
            left = timedelta(seconds=round((now_s - started_s) * max(total - done, 0) / done))
            print(f"{description}: {done}/{total}, {left} left", file=sys.stderr, flush=True)

    return advance
