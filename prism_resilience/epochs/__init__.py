"""Passes over the pairs of a state and a spent cost that store no transition between them.

An *epoch* is one total of spent cost. Where an `Unfolding` would not fit, the model's own matrix is read once per
epoch, for several plans at a time. A *node* here is always an uncounted one: a state with no repair running (idle), or
with one whose cost no longer matters (late).

    uncounted     the MDP of those nodes: the model once idle, and once late
    repairs       how kernels read it, through the model's own matrix
    links         its graph
    stages        the order of its nodes within an epoch
    ranges        the epochs, and the range of them in which each state has to be looked at
    choosing      the best plans for some multipliers on risk
    following     what given plans earn
    forward       how often plans take each choice
    reach         what plans reach, and where they stay for ever
    lumping       a small chain that stands in for the plans in linear solves
    solvers       those solves
    equations     their long-run average, with a proven error
    shares        their long-run share of late repairs, likewise
    time_weights  what a residual can do to that average
    cells         the passes where cost accrues at a rate, and plans read a real clock
"""
