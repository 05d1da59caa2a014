"""Delisting products, adding them, and where their demand goes."""
