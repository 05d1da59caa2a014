"""The Gibbs blocks of a threshold model."""
