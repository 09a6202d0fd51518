"""Control variates: predictions of finer levels from the inputs and the coarser levels."""
