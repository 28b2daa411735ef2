"""Callbacks, checkpoints and the run folder."""
