"""Characterize a qubit from continuous weak-measurement records."""

__version__ = "0.1.0"
