"""How the predictor gives rise to the target."""
