"""Several series that depend on each other's past."""
