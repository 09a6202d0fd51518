"""The true shape that a coarse mesh stands for, and how far a mesh is from it."""
