"""Plans under uncertain parameters: how they fare, and the plan that fares best."""
