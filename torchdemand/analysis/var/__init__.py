"""Analyses of a vector autoregression (VAR) across stores."""
