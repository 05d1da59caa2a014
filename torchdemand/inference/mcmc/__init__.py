"""What all samplers share: the loop, the record and the diagnostics."""
