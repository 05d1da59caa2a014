"""What sales do apart from media and price."""
