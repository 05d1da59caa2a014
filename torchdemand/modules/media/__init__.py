"""Advertising: carry-over, saturation and calibration."""
