"""The learners that fit a device model."""
