"""A new problem file to start from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from epiopt.problem.bundled import locate
from epiopt.problem.errors import InputError
from epiopt.problem.reading import load, read_toml
from epiopt.problem.text import read_text
from epiopt.results.overview import NewFile


def write_new(path: Path, template: str | None, overrides: Mapping[str, Any]) -> NewFile:
    path = path if path.suffix == ".toml" else path.parent / f"{path.name}.toml"
    source = locate(template, "formulations") if template else Path(__file__).with_name("template.toml")
    problem = load(source, overrides)
    # The text keeps its comments, but only the document holds overrides and the values read from tables.
    text = read_text(source) if problem.document == read_toml(source) else tomli_w.dumps(problem.document)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            "already exists", "Choose another name, or move it first.", source=str(path)
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot be written ({error.strerror})", "Check the path.", source=str(path)
        ) from None
    return NewFile(str(path))
