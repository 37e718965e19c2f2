"""The formulations and recipes that install with the package."""

import os
from pathlib import Path

from epiopt.problem.errors import InputError, suggest


def bundled(folder: str) -> dict[str, Path]:
    """The TOML files of `formulations` or `solvers`, by name."""
    package = Path(__file__).resolve().parent.parent
    # A wheel holds the folders inside the package; a checkout holds them beside it.
    home = package / folder if (package / folder).is_dir() else package.parent / folder
    return {path.stem: path for path in sorted(home.glob("*.toml"), key=lambda path: path.stem)}


def locate(name: str | Path, folder: str) -> Path:
    """A user's file if there is one, else the bundled file of that name."""
    path = Path(os.path.expanduser(name))
    known = bundled(folder)
    try:
        if path.exists() and not path.is_dir():
            return path
        if str(name) in known:
            return known[str(name)]
        nearby = [str(other) for other in path.parent.glob("*.toml")]
    except (OSError, ValueError):
        nearby = []
    cause = f"is neither a file nor one of the bundled {folder}"
    raise InputError(cause, suggest(str(name), [*known, *nearby]), source=str(name))
