"""Promotion lift, and what a sparse regression selected."""
