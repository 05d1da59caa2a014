"""Past promotions' effects and lift, promotion calendars, and sparse regressions' choices."""
