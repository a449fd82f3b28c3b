"""Intersections of two meshes, and local factors of their joint mass matrix."""
