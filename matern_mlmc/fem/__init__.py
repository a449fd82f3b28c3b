"""The finite-element model of flow: forms, quantities and the two solver paths."""
