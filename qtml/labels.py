"""A qubit's preparations and readout axes, in the order in which indices refer to them."""

PREPARATIONS = ("+z", "-z", "+x", "-x", "+y", "-y")
AXES = ("x", "y", "z")

# The Bloch vector of each preparation. The ground state |0⟩ is +z.
CARDINAL_STATES = ((0, 0, 1), (0, 0, -1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0))
