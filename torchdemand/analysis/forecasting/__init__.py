"""Forecasts for the periods after the data: default inputs, plans and totals."""
