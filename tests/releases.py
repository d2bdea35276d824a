"""The runs that each release saved in `tests/data/v<format>/`, and the means to read them.

Each folder's `write.py` imports this under its release, so it uses only the first release's names.
"""

import functools
import itertools
import pickle
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ttcg_jax
from ttcg_jax import line_searches, methods

DATA = Path(__file__).parent / "data"
SAVED_AFTER, FURTHER = 6, 3  # updates, or iterations


def loss(params):
    """Least where every entry is 1."""
    w = params["w"].ravel()
    weights = jnp.linspace(1.0, 30.0, w.size, dtype=w.dtype)
    return jnp.sum(weights * jnp.cosh(w - params["b"])) + (params["b"] - 1) ** 2


def loss_with_aux(params):
    return loss(params), {"mean": params["w"].mean()}


def start(size=12, dtype="float64"):
    w = jnp.linspace(-2.0, 2.0, size, dtype=dtype)
    return {"w": w.reshape(2, -1), "b": jnp.zeros((), dtype)}


def starts():
    return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf / 2 - 1]), start(4))


def preconditioner(v):
    weights = jnp.linspace(1.0, 30.0, v["w"].size).reshape(v["w"].shape)
    return {"w": v["w"] / weights, "b": v["b"] / weights.sum()}


@functools.partial(jax.jit, static_argnums=0)
def _step(optimizer, params, state):
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer().update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


class OptaxRun(NamedTuple):
    optimizer: Callable[[], Any]
    size: int = 12
    dtype: str = "float64"

    def start(self):
        """(params, state), which is also a target for Orbax."""
        params = start(self.size, self.dtype)
        return params, self.optimizer().init(params)

    def go_on(self, params, state, steps):
        if all(leaf.sharding.num_devices == 1 for leaf in jax.tree.leaves(params)):
            # Arrays that name their device would compile apart from those that do not.
            params, state = jax.device_put((params, state), jax.devices()[0])
        for _ in range(steps):
            params, state = _step(self.optimizer, params, state)
        return params, state


def _injected():
    schedule = optax.linear_schedule(0.3, 0.6, 100)
    return optax.inject_hyperparams(ttcg_jax.ttcg)(
        method="jameel_abdullah", phi1=schedule, phi2=0.2
    )


def _direction(**options):
    return optax.chain(ttcg_jax.scale_by_ttcg(**options), optax.scale(-0.5))


OPTAX_RUNS = {
    "small": OptaxRun(ttcg_jax.ttcg),
    "large": OptaxRun(ttcg_jax.ttcg, size=1200),
    "pairs": OptaxRun(lambda: ttcg_jax.ttcg(memory_size=3)),
    "classical": OptaxRun(lambda: ttcg_jax.ttcg("tt_prp")),
    "float32": OptaxRun(ttcg_jax.ttcg, dtype="float32"),
    "chain": OptaxRun(lambda: optax.chain(optax.freeze({"w": False, "b": True}), ttcg_jax.ttcg())),
    "injected": OptaxRun(_injected),
    "direction": OptaxRun(_direction),
    "direction_no_memory": OptaxRun(lambda: _direction(memory_size=0)),
    "full": OptaxRun(lambda: ttcg_jax.ttcg(methods.ttcg("full"))),
    "beale": OptaxRun(lambda: ttcg_jax.ttcg("beale")),
    "preconditioned": OptaxRun(lambda: ttcg_jax.ttcg(preconditioner=preconditioner)),
    "unit_steps": OptaxRun(lambda: ttcg_jax.ttcg(linesearch=None)),
    "rate": OptaxRun(lambda: ttcg_jax.ttcg(1.0)),
}


class Solve(NamedTuple):
    options: dict[str, Any]
    size: int = 12
    fun: Callable[..., Any] = loss
    saved_after: int | None = SAVED_AFTER  # None is at the end
    is_vmapped: bool = False
    dtype: str = "float64"

    def start(self):
        return starts() if self.is_vmapped else start(self.size, self.dtype)

    def go_on(self, x0, max_iter=None, **more):
        """Solve from a start or from a result."""

        def solve(x0):
            return ttcg_jax.minimize(self.fun, x0, max_iter=max_iter, **self.options, **more)

        return jax.vmap(solve)(x0) if self.is_vmapped else solve(x0)


SOLVES = {
    "small": Solve({}),
    "large": Solve({}, size=1200),
    "pairs": Solve({"method": methods.ttcg(3)}),
    "float32": Solve({}, dtype="float32"),
    "bounded": Solve({"bounds": (-1.5, {"w": 0.75, "b": None})}),
    "accelerated": Solve(
        {"method": "tt_prp", "line_search": line_searches.weak_wolfe(accelerate=True)}
    ),
    "beale": Solve({"method": "beale"}),
    "preconditioned": Solve({"preconditioner": preconditioner}),
    "converged": Solve({}, saved_after=None),
    "with_errors": Solve({"hess_inv": True}, saved_after=None),
    "aux_and_history": Solve({"has_aux": True, "history": 10}, fun=loss_with_aux),
    "vmapped": Solve({}, is_vmapped=True),
}

GRID = {"phi1": [0.2, 0.5], "phi2": [0.1, 0.3]}
BATCHES = {
    "multistart": lambda: ttcg_jax.multistart(loss, starts(), max_iter=SAVED_AFTER),
    "sweep": lambda: ttcg_jax.sweep(loss, start(4), grid=GRID, max_iter=SAVED_AFTER),
}


# By format and by kind. An "optax" file holds {"params": ..., "state": ...}.
SAVED = {
    1: {
        "optax": "small large classical float32 chain injected direction direction_no_memory",
        "result": "small large bounded accelerated beale preconditioned converged aux_and_history "
        "vmapped",
        "batch": "multistart sweep",
    },
    2: {
        "optax": "small large pairs classical float32 chain injected direction direction_no_memory",
        "result": "small large pairs float32 bounded accelerated beale preconditioned with_errors "
        "aux_and_history vmapped",
        "batch": "multistart sweep",
    },
    3: {
        "optax": "small large pairs classical float32 chain injected direction direction_no_memory "
        "full beale preconditioned unit_steps rate",
        "result": "small large pairs float32 bounded accelerated beale preconditioned converged "
        "with_errors aux_and_history vmapped",
        "batch": "multistart sweep",
    },
}


def layouts():
    """For each kind of optax state, a line for each leaf, in order: its path, dtype and shape."""
    mixed = {"z": jnp.zeros(3, "complex64"), "w": jnp.zeros((2, 2), "float32"), "none": None}
    choices = {name: {"method": name} for name in ("fr", "jameel_abdullah", "beale", "nazareth")}
    choices |= {f"memory {k}": {"method": methods.ttcg(k)} for k in (None, 0, 3, "full")}
    kinds = {"own": None, "identity": "identity", "diagonal": "diagonal", "function": abs}
    found = {}
    for (choice, options), (kind, given), factory, params in itertools.product(
        choices.items(), kinds.items(), ("ttcg", "scale_by_ttcg"), (start(), start(1200), mixed)
    ):
        if (choice, kind) != ("memory full", "function"):
            optimizer = getattr(ttcg_jax, factory)(**options, preconditioner=given)
            found[f"{factory}, {choice}, {kind}, {params['w'].size}"] = optimizer, params
    found |= {name: (run.optimizer(), start(run.size)) for name, run in OPTAX_RUNS.items()}
    return {
        name: [
            f"{jax.tree_util.keystr(path)} {leaf.dtype} {leaf.shape}"
            for path, leaf in jax.tree.leaves_with_path(jax.eval_shape(optimizer.init, params))
        ]
        for name, (optimizer, params) in found.items()
    }


def saved_as(kind):
    """Each (format, name)."""
    return [(version, name) for version in SAVED for name in SAVED[version][kind].split()]


def read_pickle(version, kind, name):
    return pickle.loads((DATA / f"v{version}" / f"{kind}_{name}.pickle").read_bytes())


def unpack_orbax(version, folder):
    """Each `folder / name` becomes a `StandardCheckpointer`'s {"params": ..., "state": ...}."""
    with tarfile.open(DATA / f"v{version}" / "orbax.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def read_later(version, kind, name):
    """The parameters that the release reached FURTHER steps after it saved."""
    with np.load(DATA / f"v{version}" / "later.npz") as file:
        return {key: file[f"{kind}_{name}_{key}"] for key in ("w", "b")}


def write(version):
    """Fill a format's folder, under the release that has that format."""
    folder, names, later = DATA / f"v{version}", SAVED[version], {}

    def write_pickle(kind, name, saved):
        (folder / f"{kind}_{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))

    with tarfile.open(folder / "orbax.tar.xz", "w:xz") as archive:
        for name in names["optax"].split():
            run = OPTAX_RUNS[name]
            params, state = run.go_on(*run.start(), SAVED_AFTER)
            assert np.all(optax.tree.get(state, "format_version") == version), "another release"
            write_pickle("optax", name, {"params": params, "state": state})
            add_orbax(archive, name, {"params": params, "state": state})
            later[f"optax_{name}"] = run.go_on(params, state, FURTHER)[0]
    for name in names["result"].split():
        solve = SOLVES[name]
        result = solve.go_on(solve.start(), solve.saved_after)
        write_pickle("result", name, result)
        later[f"result_{name}"] = solve.go_on(result, FURTHER).x
    for name in names["batch"].split():
        write_pickle("batch", name, BATCHES[name]())
    arrays = {f"{name}_{key}": leaf for name, x in later.items() for key, leaf in x.items()}
    np.savez_compressed(folder / "later.npz", **arrays)


def add_orbax(archive, name, saved):
    import orbax.checkpoint as ocp

    def unowned(member):
        return member.replace(uid=0, gid=0, uname="", gname="", deep=False)

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / name
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(path, saved)
        # Orbax asks only that the marker exist; it holds a path.
        (path / "commit_success.txt").write_text("")
        archive.add(path, name, filter=unowned)
