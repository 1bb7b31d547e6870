"""Runs functions in child processes, where Storm, HiGHS or a point of a sweep can crash or be stopped without harm."""
