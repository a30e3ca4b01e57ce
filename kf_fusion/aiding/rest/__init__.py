"""Rest, and the updates that it allows."""
