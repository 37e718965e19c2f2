"""Scale, start, solve, replay, refine and fall back, until there is a Solution."""
