"""Price regimes and seasons."""
