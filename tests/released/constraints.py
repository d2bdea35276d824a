"""Constraints in each form that a release took: their answers, multipliers and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
TARGET = np.array([2.0, 1.0, -1.0])


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def solve(start, constraints, target=TARGET, **options):
    return ttcg_jax.minimize(distance, start, (target,), constraints=constraints, **options)


plane = ttcg_jax.Constraint(lambda x, _: jnp.sum(x), 1, 1)
limits = {
    "plane": plane,
    "ball": ttcg_jax.Constraint(lambda x, _: x @ x, upper=1),
    "idle": ttcg_jax.Constraint(lambda x, _: x[:2], lower=np.array([-5.0, -6.0])),
}
result = solve(np.array([5.0, -3.0, 4.0]), limits).raise_if_failed()
assert_allclose(result.x, 1 / 3 + (TARGET - 2 / 3) / np.sqrt(7), atol=1e-4)
assert_allclose(result.fun, distance(result.x, TARGET))
assert_allclose(result.jac, 2 * (result.x - TARGET))
assert_allclose(result.multipliers["ball"], np.sqrt(7) - 1, atol=1e-3)
assert_allclose(result.multipliers["plane"], (4 - 2 * np.sqrt(7)) / 3, atol=1e-3)
assert_allclose(result.multipliers["idle"], [0, 0], atol=1e-3)
assert result.violation < 1e-5

# It goes on with fewer constraints, and with bounds.
forms = [{"type": "eq", "fun": lambda x: jnp.sum(x) - 1}]
result = solve(result, forms, bounds=(-1, None), gtol=1e-6)
assert result.success and len(result.multipliers) == 1
assert_allclose(result.x, [1.5, 0.5, -1], atol=1e-4)

slopes = jax.grad(lambda target: solve(np.zeros(3), plane, target, gtol=1e-8).x[0])(TARGET)
assert_allclose(slopes, [2 / 3, -1 / 3, -1 / 3], atol=1e-3)

apart = [plane, ttcg_jax.Constraint(lambda x, _: jnp.sum(x), lower=3)]
result = solve(np.zeros(3), apart)
assert result.status == ttcg_jax.Status.INFEASIBLE and not result.success and result.violation > 0.5
