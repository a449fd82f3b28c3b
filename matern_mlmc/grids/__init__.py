"""Finite differences and finite volumes on a box, refined in each direction on its own.

Both are networks of conductances between neighbouring nodes. A ring of *ghost* nodes holds the
heads of the Dirichlet and Robin sides, so that every unknown has the same stencil.
"""
