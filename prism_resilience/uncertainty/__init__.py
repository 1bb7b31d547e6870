"""Constants that are only estimates: a scheduler at other values of them, and proofs for all values in a box.

ranges             which constants can vary, and the box that `--vary` gives
enclosures         bounds on an expression throughout a box
parametric         the state space, with each probability and rate as a term in the constants
validity           whether those stay valid and positive in a box
moving             a scheduler on the model at other values
lifting            the worst case when each state may take its own values from the box
repairs            from that, bounds on a scheduler's chances of a miss
plans              the same for plans that errors share
real_clock         and for plans that read a real clock
shares             the same for a pooled promise
proof              splits the box until the promise is proven, or fails at a point
mixing             a coin among schedulers for different points
slopes             how the figures change with each constant
transient_slopes   the part of that which follows a repair through continuous time
breaks             how far one constant can move before the promise breaks
tornado            the plot of that
"""
