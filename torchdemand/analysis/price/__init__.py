"""Elasticities and price plans."""
