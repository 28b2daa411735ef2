# Decimated QICK traces, with I and Q alternating along time. Replace the names and timings with your own.
record: traces
interleaved: true
dt: 4
time_unit: ns
length: samples  # pairs of I and Q, the skipped ones included
skip: 5          # recorded before the measurement tone arrives
rebin: 10        # to bins of 40 ns

preparation: state  # g, e, +X, -X, +Y, -Y need no table
axis: basis
outcome: result
ground_label: 0
