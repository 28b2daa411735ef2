"""Callbacks. Each does one thing."""
