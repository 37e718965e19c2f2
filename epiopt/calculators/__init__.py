"""Small calculations of the sources that are not dynamic models."""

from epiopt.calculators.bcg import bcg_impact
from epiopt.calculators.diagnostics import diagnostic_sequences
from epiopt.calculators.infection_risk import infection_risk
from epiopt.calculators.recapture import mark_recapture
from epiopt.results.calculations import BcgImpact, DiagnosticRanking, InfectionRisk, PopulationEstimate

__all__ = [
    "BcgImpact",
    "DiagnosticRanking",
    "InfectionRisk",
    "PopulationEstimate",
    "bcg_impact",
    "diagnostic_sequences",
    "infection_risk",
    "mark_recapture",
]
