"""Compiled updates for the scales of a horseshoe prior on cross elasticities, on the CPU."""
