"""What models on meshes and on grids share: sampling a field, solving, and reading results."""
