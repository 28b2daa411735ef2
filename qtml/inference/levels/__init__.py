"""The records of an undriven system as a hidden Markov chain, with a density of the samples for each level."""
