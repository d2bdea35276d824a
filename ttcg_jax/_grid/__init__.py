"""The preconditioner for grids: read the Hessian's stencil off a few products, and invert it.

`setup.py` connects it to the core. `preconditioner.py` probes the grids that `placement.py` finds
in x, and `patches.py` turns the readings of each into an inverse, by `multigrid.py` and `chain.py`.
A *field* is an array of shape (channels, *lengths).
"""

from ttcg_jax._grid.preconditioner import Grid, GridState
from ttcg_jax._grid.setup import roughness, setup_of

__all__ = ["Grid", "GridState", "roughness", "setup_of"]
