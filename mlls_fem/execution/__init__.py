"""Running a method's solves on MPI ranks, and keeping them. Serial is the one-rank case."""
