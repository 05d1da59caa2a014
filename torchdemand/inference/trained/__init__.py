"""Draws about the values that the user's own loop has trained.

`model.loss` is least where learned scales have collapsed, and a Hessian there is far too narrow. So
the climb is finished in the samplers' coordinates, where `normal` approximates the posterior.
That is still too narrow for a skewed quantity, such as a weak channel's ROI, and importance weights
degenerate in so many dimensions. `engine` corrects it by short chains that start from its draws.
"""
