"""Synthesis in continuous time: the engines solve discrete models that bound the real one from below and from above.

ticks        the `Solver` that the verbs ask
solving      the best scheduler, or a proven "no"
memoryless   the best scheduler with no requirement, which is tried first
refinement   ever more ticks and cells, until the two bounds are close enough
limits       the best threshold and the least bound
backend      solves one of those discrete models
"""
