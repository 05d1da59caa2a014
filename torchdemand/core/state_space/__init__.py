"""The Gaussian process behind the moving baselines: its density, compiled and in torch."""
