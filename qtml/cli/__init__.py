"""The `qtml` and `lightning` commands."""
