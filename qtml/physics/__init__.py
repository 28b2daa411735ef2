"""Operators, device models, filters and the simulator, in plain torch: no Lightning and no files."""
