"""Restart tests, for the `restart` argument. Each works with every method.

A restart takes the steepest direction in place of the rule's. Whatever the test, so does the
descent safeguard, where the rule's direction is not finite or not downhill.
"""

from collections.abc import Callable

from jax.typing import ArrayLike

from ttcg_jax import _checks
from ttcg_jax._core.method import restart as _restart
from ttcg_jax._core.method.restart import Restart

__all__ = ["Restart", "any_of", "luksan", "never", "periodic", "powell"]


def powell(threshold: ArrayLike = 0.2) -> Restart:
    """Restart where `|gᵀg₋| ≥ threshold·‖g‖²`: the two are far from orthogonal (Powell 1977)."""
    _checks.check_positive("threshold", threshold)
    return _restart.Powell(threshold)


def periodic(period: ArrayLike | None = None) -> Restart:
    """Restart `period` iterations after the last restart. None is the number of unknowns."""
    if period is not None:
        _checks.check_positive("period", period)
    return _restart.Periodic(period)


def luksan(
    eta: ArrayLike = 1.34, lam: ArrayLike = 1e-8, omega: ArrayLike = 1e-4, angle: ArrayLike = 1e-3
) -> Restart:
    """Al-Bayati and Sharif's (2012) test, after Lukšan.

    Keep the direction only while `0 ≤ β^PRP ≤ η·β^FR`, `λ‖g‖² ≤ ω` and
    `−gᵀd₊ ≥ angle·‖g‖‖d₊‖`. With the paper's constants it restarts whenever ‖g‖ > 100.
    """
    for name, value in {"eta": eta, "lam": lam, "omega": omega, "angle": angle}.items():
        _checks.check_not_negative(name, value)
    return _restart.Luksan(eta, lam, omega, angle)


def never() -> Restart:
    """Leave restarts to the descent safeguard."""
    return Restart()


def any_of(*tests: Restart) -> Restart:
    """Restart where any of `tests` would, as in `any_of(periodic(), powell())`."""
    if not tests or not all(isinstance(test, Restart) for test in tests):
        raise TypeError(f"any_of takes restart tests, as in any_of(powell()), but got {tests!r}.")
    return _restart.AnyOf(tests)


_BY_NAME: dict[str, Callable[[], Restart]] = {
    "powell": powell,
    "periodic": periodic,
    "luksan": luksan,
    "never": never,
}
