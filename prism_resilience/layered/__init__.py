"""Passes over the pairs of a state and a spent cost that store no transition between them.

Where an `Unfolding` would not fit, the model's own matrix is read once per layer, for several plans at a time.

    outline    the hubs alone: the model once with no repair running, and once with one
    repairs    how kernels read the outline, through the model's own matrix
    links      its graph
    stages     the order of its hubs within a layer
    window     the layers, and those in which each state has to be looked at
    choosing   the best plans for some penalties on risk
    following  what given plans earn
    forward    how often plans take each choice
    reach      what plans reach, and where they stay for ever
    lumping    a small chain that stands in for the plans in linear solves
    solvers    those solves
    equations  their long-run average, with a proven error
"""
