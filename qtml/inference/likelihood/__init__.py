"""The likelihood of shots under a hypothesis, with each shot's score."""
