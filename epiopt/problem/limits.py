"""Sizes beyond which input is refused. Each is well above real use."""

FILE_BYTES = 5_000_000
NESTING = 60
EXPRESSION_LENGTH = 200_000
STATES = 20_000
PERIODS = 10_000
EULER_STEPS = 1_000_000
