# Streams saved from a Quantum Machines job, one row for each shot. Replace the names and levels with your own.
record: [I_sliced, Q_sliced]
dt: 40
time_unit: ns
length: slices

preparation: prep
preparation_labels: {0: +z, 1: -z, 2: +x, 3: -x, 4: +y, 5: -y}
axis: tomo
axis_labels: {0: x, 1: y, 2: z, 3: -x, 4: -y, 5: -z}

# The readout is analogue, with the excited state at larger I. Shots between the two levels are dropped.
outcome: I_readout
threshold: [-1.0e-5, 1.0e-5]
ground_side: below

# Keep the shots that began in the ground state.
herald: I_herald
herald_range: [-.inf, -1.0e-5]
