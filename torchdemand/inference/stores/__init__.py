"""Fitting a model with a store baseline, by passes over minibatches of its clusters."""
