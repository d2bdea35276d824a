"""Results of format 4, each cut off in another kind of work, open whole and go on.

Release 0.4.0 wrote `tests/data/v4/results.pickle`, by running this file. Never write it again.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ttcg_jax import Constraint, Status, manifolds, methods, minimize

FIXTURE = Path(__file__).parent / "data" / "v4" / "results.pickle"


def bowl(x):
    return jnp.sum(jnp.linspace(1, 50, x.size) * jnp.cosh(x - 1))


# The start, the options, and the cap that cut it off.
SOLVES = {
    "full": (np.zeros(5), {"bounds": (-1.0, np.array([0.5, 2, 2, 2, 2]))}, {"max_iter": 2}),
    "in_a_proof": (np.ones(70), {"method": methods.ttcg(0)}, {"max_evals": 5}),
    "curved": (np.ones(5), {"manifold": manifolds.Sphere(), "gtol": 1e-6}, {"max_iter": 2}),
    "constrained": (np.zeros(3), {"constraints": Constraint(jnp.sum, 1, 1)}, {"max_iter": 4}),
}


def saved(name):
    return pickle.loads(FIXTURE.read_bytes())[name]


@pytest.mark.parametrize("name", SOLVES)
def test_it_has_the_entries_that_todays_solve_needs(name):
    """One that it lacks raises, as the continued solve is traced."""
    old = saved(name)
    assert old.status in (Status.MAX_ITER, Status.MAX_EVALS, Status.UNVERIFIED) and old.message
    jax.eval_shape(lambda: minimize(bowl, old, **SOLVES[name][1]))


@pytest.mark.thorough
@pytest.mark.parametrize("name", SOLVES)
def test_it_goes_on_to_a_minimum(name):
    old = saved(name)
    result = minimize(bowl, old, **SOLVES[name][1])
    assert result.success and result.nit >= old.nit and result.grad_norm < 1e-4


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cut = {name: minimize(bowl, x0, **more, **cap) for name, (x0, more, cap) in SOLVES.items()}
    FIXTURE.write_bytes(pickle.dumps(jax.device_get(cut)))
