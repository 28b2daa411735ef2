# A Labber log with one complex trace for each shot. Replace the channel names with your own.
record: Traces/Digitizer - Trace
order: [bins, channels, shots]
dt: Traces/Digitizer - Trace_t0dt[0, 1]  # the array holds [[t0, dt]]
time_unit: s

# Data/Data is (entries, channels, 1) in a log with one step dimension. Data/Channel names gives the channels' order.
preparation: Data/Data[:, 0, 0]
preparation_labels: {0: +z, 1: -z, 2: +x, 3: -x, 4: +y, 5: -y}
axis: Data/Data[:, 1, 0]
axis_labels: {0: x, 1: y, 2: z}
length: Data/Data[:, 2, 0]
outcome: Data/Data[:, 3, 0]
ground_label: 0
