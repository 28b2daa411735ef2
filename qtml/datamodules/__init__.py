"""The two DataModules and their base."""
