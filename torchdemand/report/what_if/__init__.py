"""What the page's sliders need: a model's outcome at any budgets or prices, draw by draw."""
