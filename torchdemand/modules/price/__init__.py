"""Terms through which price acts."""
