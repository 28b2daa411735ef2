"""A qubit's preparations and readout axes, in the order in which indices refer to them."""

PREPARATIONS = ("+z", "-z", "+x", "-x", "+y", "-y")
AXES = ("x", "y", "z")

# The second excited state, which only the readout traces of an undriven system can be prepared in.
SECOND_EXCITED = "f"
LEVEL_OF = {"+z": 0, "-z": 1, SECOND_EXCITED: 2}

# The one preparation of records that begin at no particular time, and so in the device's steady state.
STEADY = "steady"
LONG_RECORD = 1000  # Bins from which a record with no preparation and no readout is taken to be such a one.

# The Bloch vector of each preparation. The ground state |0⟩ is +z.
CARDINAL_STATES = ((0, 0, 1), (0, 0, -1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0))
