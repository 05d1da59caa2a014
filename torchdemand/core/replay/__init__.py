"""Running a sampler's step as a recorded graph of operators, which suits an accelerator."""
