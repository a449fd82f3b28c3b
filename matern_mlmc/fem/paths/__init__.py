"""The two ways to solve an equation's samples: the plain path and the batched one."""
