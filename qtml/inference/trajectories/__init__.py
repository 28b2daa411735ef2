"""What a fitted device model says of single shots: states, jumps and initial levels."""
