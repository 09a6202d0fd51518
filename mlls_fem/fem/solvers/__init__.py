"""The general path: any equation, by PETSc."""
