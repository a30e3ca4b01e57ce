"""Learning a sensor's noise: its white part, and the wander of positions."""
