"""The tests of a minimum. Each is a function of a few numbers, and has a table of cases.

Gains are in the units of f. Curvatures are those of the Hessian scaled to a diagonal of about 1.
So no test depends on the units of f or of any variable.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import first_of
from ttcg_jax._core.descent.stopping import LEEWAY
from ttcg_jax._core.plateau import Fading
from ttcg_jax._core.status import Status

# This share of |f| is forgiven if a descent from Newton's step fails to gain it.
FORGIVEN_SHARE = 1e-6
# Noise in f is believed up to this share of |f|. The error of a wrong gradient looks like more.
MOST_NOISE = 1e-4
# Each operation in f rounds too, which makes f this much noisier than the rounding of x alone.
_NOISY_ROUNDING = 32
# f has reached zero if it is within this many times its measured noise, which is only a sample.
_ALL_NOISE = 4
# That noise must be within this many roundings of the terms that cancel. More is likelier to be a
# bump in f, or the error of a wrong gradient.
_ROUNDINGS_OF_THE_TERMS = 1e4
# A difference of nearly equal terms has no more significant bits than this. Other values have so
# few only by a chance in a million.
_FEW_BITS = 4
# The slopes still show a gain that noise hides. So it is forgiven only within this many roundings
# of the fall so far.
_ROUNDINGS_OF_THE_FALL = 4
# Without a sign of cancellation only this share of the noise is forgiven, since a search can
# mistake a bump in f for noise.
_SHARE_OF_NOISE = 0.01
# An f within this many times the noise from rounding x is an exact fit, with no valley to hide.
_EXACT_FIT = 100
# No rounding explains a curvature of this size, of either sign.
_CLEAR_CURVATURE = 0.02
# At a minimum, at least this share of each variable's stiffness is f's own. On a tail, where a long
# move costs about what is left to gain, damping makes up a third or more.
_FELT = 0.9
# A curvature is resolved if it is this many times its error, so that its size is roughly right.
_RESOLVED = 3


class Facts(NamedTuple):
    """What is known after a descent and a measurement. The defaults are those of a minimum."""

    eps: float = 2.0**-52
    size: Any = 1.0  # |f|
    fall: Any = np.inf  # of f since the start
    goal: Any = 0.0  # the gain that any minimum may leave
    noise: Any = 0.0  # in f, as the line searches saw it
    rounding: Any = 0.0  # the most that the rounding of x raises f at a minimum
    gain: Any = 0.0  # the most that Newton's step could gain
    sure_gain: Any = 0.0  # likewise, if curvature below the error of one product is rounding
    promise: Any = 0.0  # the gain of the damped Newton step that is tried next
    least: Any = 1.0  # the least curvature
    resolution: Any = 0.0  # the error of that
    shift: Any = 0.0  # less negative curvature than this is taken for none
    is_cut_short: Any = np.False_  # negative curvature ended the measurement
    has_concave_variable: Any = np.False_  # one with a slope, along which f curves down
    has_cancelled: Any = np.False_  # see the function of that name
    has_tried_in_vain: Any = np.False_  # the descent began at a measured step, and gained nothing
    is_at_infinity: Any = np.False_  # see `descent/infinity.py`
    fading: Fading = Fading()


def noise_of_rounding(facts: Facts) -> Any:
    return _NOISY_ROUNDING * facts.rounding


def forgiven_gain(facts: Facts) -> Any:
    return LEEWAY * (facts.goal + noise_of_rounding(facts)) + FORGIVEN_SHARE * facts.size


def has_little_to_gain(facts: Facts) -> Any:
    return (facts.gain <= facts.goal + facts.rounding) | facts.is_at_infinity


def has_cancelled(value: Array, lowest: Array) -> Array:
    """Whether a tiny f looks like a difference of larger terms. A sum of squares never does.

    The best `value` may be positive by chance, so the `lowest` of any trial counts too.
    """
    exponent_bits = int(np.finfo(value.dtype).nexp)
    has_few_bits = lax.reduce_precision(value, exponent_bits, _FEW_BITS) == value
    return (jnp.minimum(value, lowest) < 0) | has_few_bits


def has_vanished(facts: Facts) -> Any:
    """Whether f is zero to within its noise, which also hides what Newton's step promises."""
    is_hidden = facts.promise <= _SHARE_OF_NOISE * facts.noise
    is_slight = facts.promise <= _ROUNDINGS_OF_THE_FALL * facts.eps * facts.fall
    is_hidden |= facts.has_cancelled & (facts.promise <= facts.noise) & is_slight
    # The terms are those of f's quadratic model. A constant that cancels shows only in f's fall.
    roundings = jnp.maximum(
        facts.rounding / facts.eps, jnp.where(facts.has_cancelled, facts.eps * facts.fall, 0)
    )
    is_rounding = facts.noise <= _ROUNDINGS_OF_THE_TERMS * roundings
    return (facts.size <= _ALL_NOISE * facts.noise) & is_hidden & is_rounding


def is_near(facts: Facts) -> Any:
    """Whether what is left to gain may be forgiven, once a descent has failed to gain it."""
    return (facts.sure_gain <= forgiven_gain(facts)) | has_vanished(facts)


def has_negative_curvature(facts: Facts) -> Any:
    return facts.is_cut_short | facts.has_concave_variable | (facts.least < -facts.shift)


def needs_escape(facts: Facts) -> Any:
    """Whether to search along negative curvature, since Newton's step has no more to give."""
    is_spent = has_little_to_gain(facts) | (is_near(facts) & facts.has_tried_in_vain)
    return is_spent & has_negative_curvature(facts)


def is_a_saddle(facts: Facts) -> Any:
    """A concave variable is excused: it is far out on a tail, where little may be left."""
    return facts.is_cut_short | ((facts.least < -_CLEAR_CURVATURE) & ~facts.has_concave_variable)


def is_on_a_plateau(facts: Facts) -> Any:
    # Curvature also fades as f itself does, and towards a quartic's minimum, which is no valley.
    is_flat = (facts.least < _CLEAR_CURVATURE) | (facts.fading.felt < _FELT)
    is_level = (facts.fall < facts.size) & (is_flat | facts.has_concave_variable)
    return facts.fading.has_run_off | (facts.fading.is_everywhere & is_level)


def shows_rounding(facts: Facts) -> Any:
    """Whether the rounding of x shows in an f that is no exact fit."""
    noise = noise_of_rounding(facts)
    shows = noise > MOST_NOISE * facts.size
    # A valley that has only opened on the way is no symmetry, so any noise that matters counts.
    shows |= (noise > facts.goal) & facts.fading.is_in_a_new_valley
    return shows & (_EXACT_FIT * noise < facts.size)


def is_blurred(facts: Facts) -> Any:
    """Whether that rounding could hide the slope of an unresolved valley."""
    is_unresolved = facts.least < _RESOLVED * facts.resolution
    # Where only a second pass resolves the valley, no gain is forgiven.
    is_unresolved |= (facts.least < _RESOLVED * facts.eps) & ~has_little_to_gain(facts)
    return shows_rounding(facts) & is_unresolved & (facts.size > facts.goal + facts.rounding)


def status_at_rest(facts: Facts) -> Any:
    """The status of a solve that ends where no more can be gained."""
    return first_of(
        (is_a_saddle(facts) | is_on_a_plateau(facts), Status.PLATEAU),
        (is_blurred(facts) & ~has_vanished(facts), Status.PRECISION_LIMIT),
        otherwise=int(Status.CONVERGED),
    )
