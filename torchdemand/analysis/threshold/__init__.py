"""Analyses of threshold pricing: price regimes, seasonal cycles and the traits of brands."""
