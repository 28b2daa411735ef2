"""What is done with finished runs: comparisons, figures, the report and the paper's studies."""
