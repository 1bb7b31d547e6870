"""Runs a saved scheduler in service. It needs neither the model nor a solver."""
