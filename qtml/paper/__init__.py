"""The studies of `qtml reproduce`. Each module has one function, `run(bench)`."""
