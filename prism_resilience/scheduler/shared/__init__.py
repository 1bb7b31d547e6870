"""A scheduler that is stored as shared plans on the model's own states, and needs no unfolding."""
