"""Finding peaks: one trust region, its local models, and one multi-start."""
