"""The ways in which successive attempts try to reach a root, and where they start.

No one method finds every equilibrium, so attempts take four in turn. They share one loop, in `descent`, because the
members of a block run in step. A strategy is therefore a row of switches for that loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...model.tracing import Values
from ..arrays import Flag, Mask, Number, Scalar, Vector
from ..trees import any_of
from .residual import Residual


class Strategy(NamedTuple):
    # Pseudo-transient continuation (Kelley and Keyes 1998) takes ever longer implicit Euler steps along the dynamics,
    # and so ends on a root that attracts. Otherwise it is damped Newton, which finds saddles too.
    follows_flow: Flag
    # A density's equation may be divided by the density. That removes its root at zero, which would draw it there.
    per_capita_if_growing: Flag
    per_capita_if_falling: Flag
    # Whether densities move in their logarithms, all by one damping factor; or else linearly, each within own limits.
    in_logarithms: Flag = True
    # Whether a step is refused if it runs against the flow, as a long implicit step does near a saddle.
    avoids_saddles: Flag = False


# The first choice: it finds the equilibrium that the initial state leads to, and lets no invader slide to zero.
GUARDED_FLOW = Strategy(follows_flow=True, per_capita_if_growing=True, per_capita_if_falling=False, avoids_saddles=True)
# For saddles, and for roots many orders of magnitude from the start.
LOGARITHMIC_NEWTON = Strategy(follows_flow=False, per_capita_if_growing=True, per_capita_if_falling=True)
# Best beside a kink, where the switch between the two forms of an equation would add a kink of its own.
PLAIN_FLOW = Strategy(follows_flow=True, per_capita_if_growing=False, per_capita_if_falling=False)
# Exact in a few steps where per capita rates are linear, as Lotka and Volterra's are, however rare one species is.
LINEAR_NEWTON = Strategy(
    follows_flow=False, per_capita_if_growing=True, per_capita_if_falling=True, in_logarithms=False
)
STRATEGIES = (GUARDED_FLOW, LOGARITHMIC_NEWTON, PLAIN_FLOW, LINEAR_NEWTON)

# The nonlinearity that a pseudo-time step may have. The first attempt's is small, which keeps it in the start's own
# basin. Later ones cycle through 5, 40 and 320, since bold steps get past kinks sooner. That cycle's length is prime
# to the number of strategies, so that each strategy gets each value.
_FIRST_NONLINEARITY, _LEAST_BOLD, _BOLDER_BY, _DEGREES_OF_BOLDNESS = 2, 5, 8, 3

# So many attempts start from the initial state itself.
_UNSCATTERED = 3
# Later ones reach 1 + number² / 40 from it: slowly at first, and to about 25 by the thirty-second.
_WIDENING = 40
# A density's logarithm is scattered by this much for each unit of reach, so at most by some fifteen decades.
_LOG_SCATTER = 0.7
# With more entries than this, each is scattered less on its own, since few of the random ratios would be plausible.
_FULLY_SCATTERED_SIZE = 3


def strategy_of(number: Number) -> Strategy:
    """The strategy of an attempt, as traced switches."""
    turn = number % len(STRATEGIES)
    switches = zip(*STRATEGIES)
    return Strategy(*(any_of(turn == i for i, is_on in enumerate(switch) if is_on) for switch in switches))


def tolerated_nonlinearity(number: Number) -> Scalar:
    bold = _LEAST_BOLD * _BOLDER_BY ** (number % _DEGREES_OF_BOLDNESS)
    return jnp.where(number == 0, _FIRST_NONLINEARITY, bold)


def starting_state(residual: Residual, values: Values, present: Mask, number: Number) -> Vector:
    """The initial state at first, and then points of a Kronecker sequence, which fills a box evenly, ever wider.

    Point k of the sequence is kα mod 1, for a vector α of irrational numbers.
    """
    system = residual.system
    irrationals = np.sqrt(np.arange(system.size + 1) * 4.0 + 2) * np.pi % 1
    offsets = (number * irrationals) % 1 * 2 - 1
    joint, own = offsets[0], offsets[1:]
    reach = jnp.where(number < _UNSCATTERED, 0, 1 + number * number / _WIDENING)

    typical = residual.typical(values)
    own_share = min(1, _FULLY_SCATTERED_SIZE / system.size)
    densities = typical * jnp.exp(reach * (own * own_share + joint) * _LOG_SCATTER)
    signed = system.initial(values) + typical * reach * own
    return jnp.where(present, jnp.where(system.densities, densities, signed), 0)
