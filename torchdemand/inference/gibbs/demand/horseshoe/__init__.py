"""Compiled moves that make a horseshoe on cross elasticities mix, on the CPU."""
