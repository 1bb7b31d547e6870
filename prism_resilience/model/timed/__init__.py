"""A ctmc or ma as the engines take it: as a model with repair whose steps have durations.

model         the chain of jumps, with a state of its own wherever an action may be held back or costs a lump
uniformised   the same with a clock that ticks as cost accrues. Its schedulers run in real time
relaxation    the same with the number of ticks known in advance. No scheduler that sees the clock does better
copies        states that remember something during a repair, which both need
"""
