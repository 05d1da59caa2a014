"""The multi-store VAR's estimator.

It minimises Σ_group tr(Ω E'E) - N log|Ω|, plus fusion and sparsity penalties on B and on Ω, by
alternating between the two. Leading axes are bootstrap replicates. No Kronecker product is formed.
"""
