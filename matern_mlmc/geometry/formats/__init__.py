"""Readers of mesh files. They run in Gmsh's process."""
