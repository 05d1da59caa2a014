"""Steps, outlying periods and closures in a moving baseline.

They are found before sampling, by a quick regression that also knows the other terms. The sampler
then learns the size of each step, and leaves out the outlying and closed periods.
"""
