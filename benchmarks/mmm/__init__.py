"""The marketing-mix benchmark: its cases, and one runner per tool."""
