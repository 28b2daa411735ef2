"""`python -m qtml`, for where another package has taken the name `lightning`, and for `torchrun -m qtml`."""

from qtml.cli.main import main

if __name__ == "__main__":
    main()
