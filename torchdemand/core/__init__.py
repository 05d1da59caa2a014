"""The parameter declaration that every prior, term and engine is built on."""
