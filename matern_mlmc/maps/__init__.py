"""The solution's mean and standard deviation at every node of a mesh, and chances of capture."""
