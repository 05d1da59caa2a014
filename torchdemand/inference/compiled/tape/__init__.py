"""A model's own torch code, recorded once as scalar steps that compiled code can replay.

Priors, constraints and adstock weights are a few hundred numbers, but as torch operations they cost
more than the whole likelihood, and hold Python's lock. The same goes for a small term of a user's.

Every number has a *slot* in one array. A *step* computes one slot from one or two others. A *run*
is a series of like steps on consecutive slots. A *section* is the steps between two points at which
other compiled code takes over.
"""
