"""Meshes, their hierarchies, and their embedding in a padded box."""
