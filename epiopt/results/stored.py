"""Opening a result.json again."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any

from epiopt.problem import limits
from epiopt.problem.errors import InputError, shown
from epiopt.problem.text import read_text
from epiopt.results.record import RESULT_FORMAT, Result

# The module and class of each kind of result.
KINDS = {
    "solution": ("solution", "Solution"),
    "simulation": ("solution", "Simulation"),
    "comparison": ("comparison", "Comparison"),
    "frontier": ("frontier", "Frontier"),
    "fit": ("fit", "Fit"),
    "uncertainty": ("uncertainty", "Uncertainty"),
    "robust": ("uncertainty", "RobustPlan"),
    "analysis": ("analysis", "Analysis"),
    "diagnostics": ("calculations", "DiagnosticRanking"),
    "infection-risk": ("calculations", "InfectionRisk"),
    "bcg-impact": ("calculations", "BcgImpact"),
    "recapture": ("calculations", "PopulationEstimate"),
    "check": ("overview", "ProblemCheck"),
    "list": ("overview", "Catalogue"),
    "new": ("overview", "NewFile"),
}


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, limits.RESULT_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON ({error})", "Export it again.", source=str(path)) from None
    if not isinstance(content, dict):
        raise InputError("holds no JSON object", "Give a result.json.", source=str(path))
    if "kind" in content and content.get("format") != RESULT_FORMAT:
        hint = "Upgrade epiopt if a later release wrote this file."
        raise InputError(f"format {shown(content.get('format'))} is not known", hint, "format", str(path))
    return content


def load_result(path: str | Path) -> Result:
    """Read a result.json, or the one in a folder, as the typed result that wrote it."""
    from pydantic import TypeAdapter, ValidationError

    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    content = read_json(path)
    if str(content.get("kind")) not in KINDS:
        raise InputError(
            "is not a result of epiopt", "Give a result.json that --out wrote.", "kind", str(path)
        )
    module, name = KINDS[content["kind"]]
    try:
        result: Result = TypeAdapter(
            getattr(import_module(f"epiopt.results.{module}"), name)
        ).validate_python(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            first["msg"].lower(), "Export it again.", ".".join(map(str, first["loc"])), str(path)
        ) from None
    return result
