"""The Gibbs blocks of a price system."""
