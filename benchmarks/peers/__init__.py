"""Runners for peers that live in environments of their own."""
