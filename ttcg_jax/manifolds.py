"""Curved sets of arrays, for `minimize(manifold=...)`."""

from ttcg_jax._core.geometry.manifolds import Grassmann, Manifold, Sphere, Stiefel

__all__ = ["Grassmann", "Manifold", "Sphere", "Stiefel"]
