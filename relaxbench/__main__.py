"""`python -m relaxbench`."""

from relaxbench.cli import main

main()
