"""The model at rest: equilibria, their branches, and the thresholds of infection."""
