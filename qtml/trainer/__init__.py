"""A Trainer with the standing callbacks, and the fit in one call."""
