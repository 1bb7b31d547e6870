"""Synthesis in continuous time: for schedulers that read a real clock, and for those that count ticks.

solver       the `Solver` that the verbs ask
solving      the best scheduler, or a proven "no"
memoryless   the best scheduler with no requirement, which is tried first
real_clock   the engine of shared plans, on ever finer cells
refinement   ever more ticks and cells, until the two bounds are close enough
limits       the best threshold and the least bound
backend      solves one of those discrete models
"""
