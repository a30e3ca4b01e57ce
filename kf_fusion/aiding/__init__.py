"""What no one source owns: alignment, rest, constraints, noise adaptation and lock-out."""
