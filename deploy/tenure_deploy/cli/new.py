"""`tenure new`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from tenure_deploy.cli.common import AsJson, show, show_json
from tenure_protocol.errors import TenureError

# Three have another name in the package, where pytest and git would otherwise obey them.
_FILES = {"app.py": "app.py", "test_app.py": "test_app.py.in", "pytest.ini": "pytest.ini.in", ".gitignore": "ignore.in"}


def new(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Made if it does not exist.")],
    as_json: AsJson = False,
) -> None:
    """Write a small application and its test. No existing file is changed."""
    from importlib.resources import files

    folder = folder.expanduser()
    try:
        existing = [name for name in _FILES if (folder / name).exists() or (folder / name).is_symlink()]
        # A fresh repository often has this one, and the application runs without ours.
        wanted = [name for name in _FILES if name not in existing or name != ".gitignore"]
        if taken := [name for name in wanted if name in existing]:
            raise TenureError(f"{folder} already has {', '.join(taken)}. Nothing was written; name another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for name in wanted:
            with (folder / name).open("xb") as file:
                file.write(files("tenure_deploy").joinpath("template", _FILES[name]).read_bytes())
    except OSError as error:
        raise TenureError(f"Cannot write to {folder}: {error.strerror}.") from None
    if as_json:
        return show_json({"folder": str(folder), "files": wanted})
    show(f"Wrote {', '.join(wanted)} to {folder}.")
    if ".gitignore" in existing:
        show("Add .tenure/ and .env to your .gitignore: they hold the database and secrets.")
    show(
        f"\n  cd {shlex.quote(str(folder))}\n"
        "  pytest                     # needs: pip install pytest pytest-asyncio\n"
        "  tenure up app:app\n"
        "\nThen, in another terminal in that folder:\n\n"
        "  tenure send todo/demo add title=Ship\n"
        "  tenure tail todo/demo"
    )
