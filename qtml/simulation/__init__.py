"""Protocols and the simulators."""
