"""All that concerns sudden faults: the jumps, their priors and effects, and the evidence."""
