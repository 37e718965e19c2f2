"""Solvers for finite programmes. They know nothing of diseases, and their verdicts decide nothing."""
