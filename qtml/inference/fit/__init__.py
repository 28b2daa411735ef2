"""The climb to the optimum, and the selection of terms."""
