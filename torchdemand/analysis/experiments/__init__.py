"""Tests in some regions or stores: their design and their measurement."""
