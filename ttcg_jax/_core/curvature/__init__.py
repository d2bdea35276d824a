"""Measuring the true curvature at a point, from products with the Hessian. It never moves x.

A measurement names a probe, takes its product, and so on until it is complete. So a cap or an
interrupt can stop it between any two products, and a loop on the host can drive it.
"""

from ttcg_jax._core.curvature.hessian import Hessian, can_refine
from ttcg_jax._core.curvature.interface import BasePoint, Curvature, Learned, Measurement
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector

__all__ = ["BasePoint", "Curvature", "Learned", "Measurement", "new_measurement"]


def new_measurement(solver: Solver, like: Vector) -> Measurement:
    assert solver.measuring is not None
    if solver.measuring.by == "hessian":
        is_exact = solver.product_kind is not None and solver.product_kind.is_exact
        may_repeat = can_refine(solver.gradient_eps, is_exact) or solver.box is not None
        return Hessian.new(like, solver.measuring.columns, may_repeat=may_repeat)
    return Krylov.new(like, has_learned=solver.proves_with_its_metric)
