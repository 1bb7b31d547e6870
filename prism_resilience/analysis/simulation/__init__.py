"""Estimates by simulation.

estimation   the estimates, from as many runs as they need
runs         one run after another, with their counts of repairs
intervals    the confidence intervals
real_time    the steps' real lengths and costs in continuous time
trace        a run as a CSV file
"""
