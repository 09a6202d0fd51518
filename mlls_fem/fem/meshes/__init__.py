"""From a user's mesh or file to the meshes of all levels."""
