"""Shots, their batches, and qtml's own file."""
