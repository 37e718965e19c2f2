"""Ways to turn a control problem into a finite programme, and its solution back into a plan."""
