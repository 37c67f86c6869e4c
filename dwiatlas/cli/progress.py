"""Showing progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """Give a callback that shows a bar on a terminal, and in a log a line for each tenth."""
    console = Console(stderr=True)
    if not console.is_terminal:
        shown = {0}

        def log(step: str, done: int, total: int) -> None:
            if not done and total == 1:  # Still preparing, or a study of one long job.
                console.out(step, highlight=False)
            elif (tenth := 10 * done // total) not in shown:
                shown.add(tenth)
                console.out(f"{done}/{total} steps, at {step}", highlight=False)

        yield log
        return
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("reading the input", total=None)
        yield lambda step, done, total: bar.update(
            task, description=step, completed=done, total=total
        )
