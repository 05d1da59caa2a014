"""Returns and budgets."""
