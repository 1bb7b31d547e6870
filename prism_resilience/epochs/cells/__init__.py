"""Passes over a spent cost that accrues at a rate, for plans that read it on a real clock.

The spent cost is cut into *cells*, on each of which a plan is constant. Within a cell the model is then a CTMC, and its
transient analysis is a Poisson mean of uniformised steps. Nothing about the model is cut, so the figures are exact.

    grid       the cells, and the steps that each takes
    system     the states of a repair, as the kernels read them
    plans      plans, and the cycles in which no cost accrues
    backward   what given plans earn, the best plans for some multipliers, and a bound on all others
    forward    how often plans take each choice
    reach      what plans reach
"""
