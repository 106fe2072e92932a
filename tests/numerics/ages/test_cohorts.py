import jax
import numpy as np

import jaxstage as js
from jaxstage.model.base import mathematics
from jaxstage.numerics.ages.cohorts import Cohorts
from jaxstage.status import OK


def test_cohorts_move_without_diffusing_and_meet_a_pulse_once():
    """With no births the density is the initial one, shifted and thinned. The scheme has no error there at all."""

    def initial(a):
        return 1.0 * ((a > 0.5) & (a < 2))

    model = js.age_structured(
        ages=lambda p: (0.0, 4.0),
        sizes=dict(N=lambda a, p: 1.0),
        mortality=lambda a, y, p: 0.3 * a**2,
        death_pulses=lambda y, p: [(2.13, 0.7)],
        initial=lambda a, p: initial(a),
    )
    vitals, cells, steps = mathematics(model), 16, 4

    @jax.jit
    def run():
        cohorts = Cohorts(vitals, cells, {})
        return jax.lax.fori_loop(0, steps, lambda _, census: cohorts.step(census), cohorts.start())

    census, ages, time = run(), (np.arange(cells) + 0.5) / 4, 1.0
    hazard = 0.1 * (ages**3 - (ages - time) ** 3) + 0.7 * (ages > 2.13)
    np.testing.assert_allclose(census.density, initial(ages - time) * np.exp(-hazard), rtol=1e-13)
    assert census.status == OK and census.in_tail == 0
