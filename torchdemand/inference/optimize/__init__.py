"""Engines that optimise."""
