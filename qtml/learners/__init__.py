"""`Learner` and its subclasses."""
