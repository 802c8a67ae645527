"""The `cellgmm` command."""
