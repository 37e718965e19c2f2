"""Estimating parameters and initial values from observations."""
