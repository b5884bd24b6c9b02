"""What the commands print. Users' text is never read as markup."""

from collections.abc import Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from clearstack.cli.flags import flag
from clearstack.model.errors import ComputeError, InputError, MissingValuesError
from clearstack.model.progress import Listener, Update


def say(text: str, error: bool = False) -> None:
    typer.echo(text.encode("utf-8", "replace").decode(), err=error)


def flags_hint(missing: tuple[str, ...]) -> str:
    return f" Add: {' '.join(map(flag, missing))}" if missing else ""


@contextmanager
def plain_errors() -> Iterator[None]:
    """Exit with 2 for bad input and 1 for a run that failed, without a traceback."""
    try:
        yield
    except (InputError, ComputeError) as error:
        say(f"Error: {error}{flags_hint(error.names if isinstance(error, MissingValuesError) else ())}", error=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


@contextmanager
def progress_bar() -> Iterator[Listener]:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("Starting", total=None)

        def show(update: Update) -> None:
            progress.update(task, description=update.caption, completed=min(update.share, 0.999), total=1)

        yield show
