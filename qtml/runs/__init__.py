"""The run folder: typed results, checkpoints, held-out scores, and reading them back."""
