"""A model's own torch code, recorded once as steps that compiled code can replay.

Priors, constraints and adstock weights are a few hundred numbers, but as torch operations they cost
more than the whole likelihood, and hold Python's lock. The same goes for a small term of a user's.
"""
