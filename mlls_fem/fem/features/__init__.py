"""Jumps, regions and points that the meshes do not follow: the remedy, and the error left."""
