"""Pooled promises with shared plans: each threshold is for the long-run share of repairs on time.

part         where a run may go and stay, as far as the graph tells
lagrangian   the problem for fixed multipliers, which the search of shared plans solves
flows        the long-run rates of a policy
generation   whether a MEC can be stayed in, and its best mixture of such flows
mixing       the scheduler for a mixture
staying      the verdict, and the choice among the MECs
limits       the best share
"""
