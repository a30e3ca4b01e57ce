"""Motion that is measured in the body's frame."""
