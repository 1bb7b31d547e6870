"""The scheduler: one interface, the ways to store it, its files, and its controller.

interface    `Scheduler`: all that may be asked of one
storage      the one place that tells the ways to store it apart
unfolded     stored per node of an unfolding, where each error may have its own plan
shared       stored per state of the model, as a few plans that all errors share
real         the same for a real clock: the plans are step functions of the spent cost
clock        how it tells what a repair has cost
controlled   the user's model under a scheduler, with the promise and the evaluation
files        a file of either kind: `saved` as JSON, or `rules` in TOML
controller   runs a saved scheduler in service

The other modules are the types in which a scheduler answers.
"""
