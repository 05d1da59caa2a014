"""The returns of advertising, and budgets for it."""
