"""Why a solve stopped, and what to try."""

import enum

# The status of a solve that has not ended. It is not a member of `Status`, as no result has it.
RUNNING = -1


class Status(enum.IntEnum):
    """The codes of `Result.status`. The first four have the numbers that SciPy's CG gives them."""

    CONVERGED = 0
    MAX_ITER = 1
    LINE_SEARCH_FAILED = 2
    NOT_FINITE_AT_START = 3
    MAX_EVALS = 4
    PRECISION_LIMIT = 5
    UNBOUNDED = 6
    BAD_PRECONDITIONER = 7
    CROSSED_BOUNDS = 8
    STOPPED_BY_CALLBACK = 9
    CONVERGED_L2 = 10
    CONVERGED_RELATIVE = 11
    SMALL_F_CHANGE = 12
    SMALL_X_CHANGE = 13
    PLATEAU = 14
    UNVERIFIED = 15
    INFEASIBLE = 16
    NO_START_ON_MANIFOLD = 17

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


def message_of(status: Status, has_rounded_products: bool) -> str:
    is_blamed = has_rounded_products and status in _FROM_NOISE
    return ROUNDED_PRODUCTS * is_blamed + status.message


ROUNDED_PRODUCTS = (
    "The objective has float32 matrix products below the highest precision. A GPU or a TPU rounds "
    "those, which is the likely cause there: unset jax_default_matmul_precision, and any "
    "precision= of an operation. Otherwise: "
)
# Noise in f can cause these statuses, so their messages mention a lowered precision.
_FROM_NOISE = (
    Status.LINE_SEARCH_FAILED,
    Status.PRECISION_LIMIT,
    Status.MAX_EVALS,
    Status.PLATEAU,
    Status.UNVERIFIED,
)
_CONTINUE = "or pass this result as x0 to continue."
_MESSAGES = {
    Status.CONVERGED: (
        "Converged: max|g| is within gtol or, if no tolerance was given, the measured curvature "
        "shows that f can fall very little further."
    ),
    Status.MAX_ITER: f"Reached the iteration cap. Raise max_iter, {_CONTINUE}",
    Status.LINE_SEARCH_FAILED: (
        "The line search failed: f does not fall as its gradient says it should. A wrong gradient "
        "is a likely cause, so check jac or any custom derivative against finite differences. "
        "Otherwise f has a kink, noise or the edge of its domain here: smooth it, or give bounds."
    ),
    Status.NOT_FINITE_AT_START: (
        "The value or the gradient is not finite (NaN or infinite) at x0. Start inside the "
        "objective's domain; jax.debug_nans finds the operation at fault."
    ),
    Status.MAX_EVALS: f"Reached the evaluation cap. Raise max_evals, {_CONTINUE}",
    Status.PRECISION_LIMIT: (
        "Reached the precision limit: rounding hides any further progress, so x is about as good "
        "as this dtype allows. Loosen gtol, rescale the problem, or use float64. "
        "(A slightly wrong gradient can end the same way: check one that you wrote yourself.)"
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below. Check its sign, add a penalty or bounds, or "
        "start nearer to a local minimum."
    ),
    Status.BAD_PRECONDITIONER: (
        "The preconditioner is not positive definite: it gave vᵀM⁻¹v ≤ 0, or a value that is not "
        "finite. Check its sign. If M is singular, add a small multiple of the identity to it."
    ),
    Status.CROSSED_BOUNDS: (
        "The bounds are crossed or NaN, so no point lies within them and nothing was evaluated. "
        "Make lower ≤ upper everywhere."
    ),
    Status.NO_START_ON_MANIFOLD: (
        "x0 cannot be put on its manifold, so nothing was evaluated. It has a zero vector, "
        "dependent columns or an entry that is not finite. Start elsewhere, such as at random."
    ),
    Status.STOPPED_BY_CALLBACK: "The callback stopped the solve. Pass this result as x0 to go on.",
    Status.CONVERGED_L2: "Converged: the gradient's 2-norm is within gtol_l2.",
    Status.CONVERGED_RELATIVE: "Converged: max|g| is within gtol_rel times its value at x0.",
    Status.PLATEAU: (
        "f cannot be lowered from here, but x is on a plateau: for example, a rate has grown until "
        "its term vanished, or f is flat around a saddle. Start nearer to the answer, give bounds "
        "or x_scale, or drop a variable. To accept x, give gtol."
    ),
    Status.UNVERIFIED: (
        "f has stopped falling, but the check of the curvature at x was cut short. So x may be a "
        "saddle, or on the slope of a long valley. Pass this result as x0 to go on, raise "
        "max_evals, or give a preconditioner. To accept x by its gradient alone, give gtol."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot be met near here: x is a point of least violation. Loosen their "
        "limits or the bounds. If they are not linear, another start may meet them."
    ),
    Status.SMALL_F_CHANGE: (
        "An iteration changed f by less than ftol·|f|, but the gradient test does not hold. "
        "Lower ftol if x is not accurate enough."
    ),
    Status.SMALL_X_CHANGE: (
        "An iteration changed x by less than xtol, but the gradient test does not hold. "
        "Lower xtol if x is not accurate enough."
    ),
}
