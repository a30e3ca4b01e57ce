"""What no one source owns: heading, position, velocity, rest, priors and noise adaptation."""
