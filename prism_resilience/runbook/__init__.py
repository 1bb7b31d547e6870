"""Runbooks: resilient schedulers that a few rules state.

shortening   from a scheduler to short lists of rules, each evaluated as a user's would be
search       the local search, and what it minimises
imitation    its first drafts
edits        its steps
growing      the best condition for one rule
drafts       lists of rules, and what they do
vocabulary   what a condition may say
surrogate    quick figures for a policy
"""
