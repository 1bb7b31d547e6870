"""A scheduler in continuous time that reads the real spent cost."""
