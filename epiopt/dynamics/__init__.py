"""The Problem as CasADi functions, its simulation, and the replay of a plan."""
