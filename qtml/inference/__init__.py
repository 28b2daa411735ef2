"""Maximum likelihood for device models and detectors, without Lightning."""
