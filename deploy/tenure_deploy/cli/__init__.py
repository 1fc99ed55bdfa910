"""The `tenure` command. Each module adds one command, and imports what is slow only when it runs."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from tenure_deploy.cli import deploy, status, up
from tenure_deploy.env_file import read_env_file
from tenure_protocol.errors import Rejected, TenureError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(up.up)
app.command()(status.status)
app.command()(deploy.deploy)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tenure {version('tenure')}")
        raise typer.Exit


@app.callback()
def _tenure(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A self-hosted server for multiplayer AI applications."""


def main() -> None:
    """Commands report a failure by raising a TenureError, which is shown without a traceback."""
    try:
        for name, value in read_env_file(Path(".env")).items():
            if not os.environ.get(name):
                os.environb[name.encode()] = value.encode()  # whatever the locale
        app(prog_name="tenure")
    except TenureError as error:
        sys.exit(f"tenure: {error.message if isinstance(error, Rejected) else error}")
