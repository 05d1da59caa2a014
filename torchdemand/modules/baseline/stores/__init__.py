"""The moving baseline of items that several stores sell."""
