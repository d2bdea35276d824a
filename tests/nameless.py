"""The results that each release saved without names: with Orbax, and by position with Equinox.

They are in `tests/data/v<format>/nameless.tar.xz`, which a release wrote by running this file:

    mkdir release && git archive <its commit> ttcg_jax | tar -x -C release
    PYTHONPATH=release python tests/nameless.py <its format>

Release 0.4.0 also wrote `v4/more_results.pickle`. These files stand for those that users hold. Do
not write them again to make a test pass.
"""

import io
import pickle
import sys
import tarfile

import jax
import jax.numpy as jnp
import numpy as np
import releases
from releases import DATA

import ttcg_jax

# Of the results that `releases.py` describes, those that were also saved so.
EARLIER = {
    1: "small large accelerated beale preconditioned aux_and_history vmapped",
    2: "small large pairs bounded accelerated with_errors vmapped",
    3: "small large pairs bounded beale with_errors aux_and_history",
}
TARGET = np.array([2.0, 1.0, -1.0])
WEIGHTS = np.linspace(1, 4, 20)


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


def bowl(x):
    return jnp.sum(jnp.linspace(1, 50, x.size) * jnp.cosh(x - 1))


def rounded_bowl(x):
    return bowl(x) + jnp.dot(x - 1, x - 1, precision="bfloat16")


def weighted_squares(x):
    return jnp.sum(WEIGHTS * x**2) / 2


def rayleigh(x):
    return jnp.sum(jnp.arange(1.0, 5.0) * x**2)


def calls():
    """Release 0.4.0's: each objective, start and options, and what only the saved call had."""
    plane = ttcg_jax.Constraint(jnp.sum, 1, 1)
    limits = {"plane": plane, "ball": ttcg_jax.Constraint(lambda x: x @ x, upper=1)}
    chain = [ttcg_jax.Constraint(jnp.diff, 0.1, 0.1)]
    sphere, start = ttcg_jax.manifolds.Sphere(), np.array([5.0, -3.0, 4.0])
    errors = {"hess_inv": True, "errors_of": lambda x: {"sum": x.sum()}}
    return {
        "constrained": (distance, start, {"constraints": limits}, {}),
        "constrained_midway": (distance, start, {"constraints": limits}, {"max_iter": 14}),
        "constrained_errors": (distance, start, {"constraints": plane, **errors}, {}),
        "chain_midway": (weighted_squares, np.ones(20), {"constraints": chain}, {"max_iter": 8}),
        "curved_midway": (rayleigh, np.ones(4), {"manifold": sphere}, {"max_iter": 2}),
        "errors": (bowl, np.zeros(3), errors, {}),
        "in_a_proof": (bowl, np.ones(70), {"method": ttcg_jax.methods.ttcg(0)}, {"max_evals": 5}),
        "rounded": (rounded_bowl, np.zeros(3), {"gtol": 1e-5}, {"max_iter": 2}),
    }


def constrained_batch():
    fun, start, options, _ = calls()["constrained"]
    return ttcg_jax.multistart(fun, np.stack([start, -start]), **options)


def names(version):
    return EARLIER[version].split() if version in EARLIER else list(calls())


def unpickled(version, name):
    if version in EARLIER:
        kind = "batch" if name == "multistart" else "result"
        return releases.read_pickle(version, kind, name)
    return pickle.loads((DATA / "v4" / "more_results.pickle").read_bytes())[name]


def unpack(version, folder):
    """`folder / "orbax"` becomes a dict of all the results, and each `name.eqx` one of them."""
    with tarfile.open(DATA / f"v{version}" / "nameless.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def arrays_in(path):
    with path.open("rb") as file:
        while file.peek(1):
            yield np.load(file)


def write(version):
    import equinox as eqx

    assert ttcg_jax.__version__ == f"0.{version}.0", "another release"
    if version not in EARLIER:
        solved = {
            name: ttcg_jax.minimize(fun, x0, **options, **cap)
            for name, (fun, x0, options, cap) in calls().items()
        }
        solved["multistart"] = constrained_batch()
        (DATA / "v4" / "more_results.pickle").write_bytes(pickle.dumps(jax.device_get(solved)))
    results = {name: unpickled(version, name) for name in [*names(version), "multistart"]}
    with tarfile.open(DATA / f"v{version}" / "nameless.tar.xz", "w:xz") as archive:
        releases.add_orbax(archive, "orbax", results)
        for name, result in results.items():
            eqx.tree_serialise_leaves(file := io.BytesIO(), result)
            member = tarfile.TarInfo(f"{name}.eqx")
            member.size = file.tell()
            archive.addfile(member, io.BytesIO(file.getvalue()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(int(sys.argv[1]))
