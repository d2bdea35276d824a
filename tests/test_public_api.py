"""What is public is promised for ever. Add to these tables; never remove, rename or reorder."""

import ast
import importlib
import inspect
import pkgutil

import pytest
from fresh_python import ROOT, run_python

import ttcg_jax

BATCH = "batch_size mesh progress **options"

# A function's parameters, with * before those that are keywords only; None for any other object.
PUBLIC = {
    "ttcg_jax": {
        "minimize": """
            fun x0 args method line_search restart gtol max_iter max_evals has_aux jac bounds
            preconditioner history callback progress * gtol_l2 gtol_rel ftol xtol x_scale hess_inv
            manifold errors_of constraints multipliers
        """,
        "multistart": f"fun starts args * batched_args {BATCH}".replace("**", "batched_x0 **"),
        "sweep": f"fun x0 args method * grid batched_x0 batched_args sizes {BATCH}",
        "sweep_sizes": f"fun x0 sizes args * batched_args {BATCH}",
        "ttcg": """
            method line_search * restart preconditioner memory_size phi1 phi2 learning_rate
            scale_init_precond linesearch manifold
        """,
        "scale_by_ttcg": "method * restart preconditioner memory_size phi1 phi2",
        "scipy_method": """
            fun x0 args * jac hess hessp bounds constraints callback method line_search restart
            preconditioner tol gtol norm ftol xtol maxiter maxfun c1 c2 eps finite_diff_rel_step
            return_all disp maxcor maxls workers x_scale hess_inv **unknown
        """,
        "numpyro_optimizer": "**options",
        "upgrade_state": "saved like",
        "compare": """
            methods problems sizes * line_search restart gtol gtol_l2 max_iter max_evals dtype
            share progress grid
        """,
        **dict.fromkeys(["Result", "Status", "History", "Iterate", "Preconditioner", "Constraint"]),
        **dict.fromkeys(["SweepResult", "BatchResult", "Comparison"]),
        **dict.fromkeys(["methods", "line_searches", "restarts", "problems", "manifolds"]),
        "preconditioners": None,
    },
    "ttcg_jax.preconditioners": {"grid": "axes radius periodic"},
    "ttcg_jax.manifolds": dict.fromkeys(["Manifold", "Sphere", "Stiefel", "Grassmann"]),
    "ttcg_jax.methods": {
        "ttcg": "memory",
        "jameel_abdullah": "phi1 phi2 beta",
        "narushima_yabe_ford": "p beta",
        "dai_liao": "t",
        "tt_dl": "t",
        "modified_tt_hs": "t r",
        "liu_xu": "tau",
        "from_rule": "rule * name line_search restart **parameters",
        "modified_secant": "method rho * positive",
        **dict.fromkeys(["ki1", "kmar", "ttkmar", "al_bayati_altae", "al_bayati_sharif"], ""),
        **dict.fromkeys(["ak3", "tt_prp", "tt_hs", "shanno", "modified_fr", "cheng"], ""),
        **dict.fromkeys(["beale", "nazareth", "fr", "prp", "prp_plus", "hs", "dy", "cd"], ""),
        **dict.fromkeys(["ls", "perry", "hager_zhang", "dai_kou"], ""),
        **dict.fromkeys(["Method", "Products", "Terms"]),
    },
    "ttcg_jax.line_searches": {
        "interpolating": "c1 c2",
        "strong_wolfe": "c1 c2 * accelerate max_step",
        "weak_wolfe": "c1 c2 * accelerate max_step",
        "approximate_wolfe": "c1 c2 * epsilon accelerate",
        "armijo": "c1 shrink * accelerate",
        "grippo_lucidi": "tau delta shrink * accelerate",
        "LineSearch": None,
    },
    "ttcg_jax.restarts": {
        "powell": "threshold",
        "periodic": "period",
        "luksan": "eta lam omega angle",
        "never": "",
        "any_of": "*tests",
        "Restart": None,
    },
    "ttcg_jax.problems": {
        "get": "name",
        "names": "",
        "suite": "name",
        "suite_names": "",
        "Problem": None,
    },
}

# A part of the package imports only itself and the layers before its own.
LAYERS = [
    {"_core", "_checks", "_moved", "_names", "_plots", "_threads"},
    {"_grid"},
    {"line_searches", "restarts", "problems", "manifolds", "preconditioners"},
    {"methods"},
    {"_solve"},
    {"_batch", "_numpyro", "_optax", "_papers", "_scipy"},
    {"_compare"},
    {"__init__"},
    {"_cli"},
    {"__main__"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def parameter_names(function):
    signature = inspect.signature(function)
    bare = [p.replace(default=p.empty, annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature(bare)).strip("()").replace(",", "").split()


def imported_names(path):
    """All that a file imports, wherever in the file it does so."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def imported_parts(path):
    for name in imported_names(path):
        package, part, *_ = f"{name}.".split(".")
        if package == "ttcg_jax":
            yield part if part in DEPTH else "__init__"


def test_public_modules():
    found = {module.name for module in pkgutil.iter_modules(ttcg_jax.__path__)}
    public = {f"ttcg_jax.{name}" for name in found if not name.startswith("_")}
    assert {"ttcg_jax", *public} == set(PUBLIC)


@pytest.mark.parametrize("module_name", PUBLIC)
def test_public_names_and_parameters(module_name):
    module = importlib.import_module(module_name)
    objects = {name: getattr(module, name) for name in module.__all__}
    assert {
        name: parameter_names(value) if inspect.isfunction(value) else None
        for name, value in objects.items()
    } == {
        name: None if text is None else text.split() for name, text in PUBLIC[module_name].items()
    }
    assert [name for name, value in objects.items() if not value.__doc__] == []


def test_import_loads_nothing_optional(tmp_path):
    loaded = run_python("-c", "import sys, ttcg_jax; print(*sys.modules)", cwd=tmp_path).split()
    assert "ttcg_jax" in loaded
    assert {"matplotlib", "numpyro", "pandas", "optax", "ttcg_jax.problems"}.isdisjoint(loaded)


def test_the_core_has_layers_too():
    """So the descent knows no verdict and no measurement, and a metric knows no descent."""
    layers = [
        {"vector", "manual_axes", "fields", "floats", "status"},
        {"control", "layout", "reduction"},
        {"geometry", "method"},
        {"solver"},
        {"metrics"},
        {"descent"},
        {"curvature"},
        {"state"},
        {"plateau", "steering", "warm"},
        {"criteria"},
        {"standing"},
        {"verdict"},
        {"review"},
        {"rounds", "__init__"},
    ]
    depth, core = {p: i for i, layer in enumerate(layers) for p in layer}, ROOT / "ttcg_jax/_core"
    imports = {
        (path.relative_to(core).parts[0].removesuffix(".py"), name.split(".")[2])
        for path in core.rglob("*.py")
        for name in imported_names(path)
        if name.startswith("ttcg_jax._core.")
    }
    assert ("rounds", "review") in imports
    assert {(a, b) for a, b in imports if a != b and depth[a] <= depth[b]} == set()


def writes_of_the_state(source):
    """The lines that call `with_scalars`, or replace a field that only the solver's state has."""
    fields = {"descent", "context", "round_start", "measurement", "scalars", "best", "origin"}
    fields |= {"ending", "metric", "progress", "heading", "bracket", "unevaluated", "start_value"}
    return [
        call.lineno
        for call in ast.walk(ast.parse(source))
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute)
        if call.func.attr == "with_scalars"
        or (call.func.attr == "_replace" and fields & {word.arg for word in call.keywords})
    ]


def test_only_the_core_writes_the_solvers_state():
    writes = {
        path.relative_to(ROOT / "ttcg_jax"): writes_of_the_state(path.read_text(encoding="utf-8"))
        for path in (ROOT / "ttcg_jax").rglob("*.py")
    }
    assert {path.parts[0] for path, lines in writes.items() if lines} == {"_core"}


def test_imports_point_one_way():
    package = ROOT / "ttcg_jax"
    imports = {
        (path.relative_to(package).parts[0].removesuffix(".py"), imported)
        for path in package.rglob("*.py")
        for imported in imported_parts(path)
    }
    assert ("_solve", "_core") in imports
    assert {part for part, _ in imports} <= set(DEPTH), "give each new part its place in LAYERS"
    assert {(a, b) for a, b in imports if a != b and DEPTH[a] <= DEPTH[b]} == set()
