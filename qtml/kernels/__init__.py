"""Compiled fast paths for the CPU. Each has a torch twin that the tests compare it to."""
