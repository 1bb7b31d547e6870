"""Runbooks: resilient schedulers that a few rules state.

shortening   from a scheduler to short lists of rules, each evaluated as a user's would be
style        what the user allows those rules
space        the cases of a search, and the way from a draft to its true figures
search       the local search, and what it minimises
imitation    its first drafts, after the policies of `guide`
edits        its steps; `coins` and `splitting` have those for chances
growing      the best condition for one rule
drafts       lists of rules, and what they do
vocabulary   what a condition may say
thresholds   times that are moved by the true figures and rounded, through `tuning`
surrogate    quick figures for a policy; `cells` makes one for a real clock, and `coarse` a model for many states
"""
