"""The detection chain: what is known of it, what is learned, its spectrum and its simulated flaws."""
