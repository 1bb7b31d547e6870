"""Draws the steps of a run under a scheduler."""
