"""The shipped device models, one in each file."""
