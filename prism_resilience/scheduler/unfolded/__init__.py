"""A scheduler that is stored per node of an unfolding."""
