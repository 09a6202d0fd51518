"""Methods ask for batches of solves and are told values. No MPI, files or DOLFINx."""
