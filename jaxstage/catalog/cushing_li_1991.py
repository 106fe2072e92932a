"""Competition between juveniles and adults in a population with continuous age."""

import math
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp

from ..model import Model
from ..systems.ages import age_structured


def _survival(share: Any, p: Any) -> Any:
    """Through that share of the adult ages, without crowding."""
    return jnp.exp(-p.mu_0 * p.a_j) * (1 - jnp.minimum(share, 1))


def _adult_age(share: Any, p: Any) -> Any:
    return jnp.minimum(p.a_j + share * (p.a_m - p.a_j), p.a_m)


def _offspring(y: Any, p: Any) -> Any:
    return p.r * jnp.exp(-p.on_fertility * (p.alpha * y.J + y.A))


def _crowding(y: Any, p: Any) -> Any:
    return p.on_survival * (y.J + p.gamma * y.A)


def _fertility(a: Any, y: Any, p: Any) -> Any:
    share, a_f = jnp.minimum(p.fertile, 1), _adult_age(p.fertile, p)
    fertile_time = share * (p.a_m - p.a_j) * _survival(share / 2, p)
    return jnp.where((a >= p.a_j) & (a < a_f), _offspring(y, p) * (1 - p.pulse_0 - p.pulse_1) / fertile_time, 0)


def _birth_pulses(y: Any, p: Any) -> list[tuple[Any, Any]]:
    pulses = (p.a_j, p.pulse_0 / _survival(0.0, p)), (_adult_age(p.late, p), p.pulse_1 / _survival(p.late, p))
    return [(a, _offspring(y, p) * strength) for a, strength in pulses]


cushing_li_age = age_structured(
    params=dict(r=1.05, alpha=0.5, gamma=0.5, a_j=2.0, a_m=6.0, mu_0=0.0, on_fertility=1, on_survival=0)
    | dict(fertile=1, pulse_0=0, pulse_1=0, late=0.25, at_once=0, star=0.2, sigma_1=0, sigma_2=1),
    ages=lambda p: (0.0, p.a_j, *_adult_age(jnp.sort(jnp.array([p.fertile, p.sigma_1, p.sigma_2])), p), p.a_m),
    sizes=dict(
        J=lambda a, p: a < p.a_j,
        A=lambda a, p: (a >= _adult_age(p.sigma_1, p)) & (a < _adult_age(p.sigma_2, p)),
    ),
    mortality=lambda a, y, p: jnp.where(a < p.a_j, p.mu_0 + (1 - p.at_once) * _crowding(y, p), 1 / (p.a_m - a)),
    fertility=_fertility,
    birth_pulses=_birth_pulses,
    death_pulses=lambda y, p: [(p.star * p.a_j, p.at_once * _crowding(y, p))],
    name="cushing_li_age",
    description="Juveniles lower adult fertility, or adults lower juvenile survival (eqs. 2.4–2.5).\n\n"
    "The defaults are the first kind. cushing_li_example gives the paper's six examples of the second.",
    citation="Cushing, J. M. and Li, J. (1991). Juvenile versus adult competition. J. Math. Biol. 29, 457–473.",
    meanings=dict(
        J="juveniles",
        A="competing adults",
        r="offspring in a lifetime, without crowding",
        alpha="a juvenile's effect on fertility, relative to an adult's",
        gamma="an adult's effect on juvenile survival, relative to a juvenile's",
        a_j="the age of maturity",
        a_m="the last age",
        mu_0="juvenile mortality without crowding",
        on_fertility="the strength of crowding's effect on fertility",
        on_survival="the strength of crowding's effect on juvenile survival",
        fertile="the share of adult ages that breed steadily",
        pulse_0="the share of offspring born in a pulse at maturity",
        pulse_1="the share of offspring born in a later pulse",
        late="when that pulse comes, as a share of the adult ages",
        at_once="1 if crowding kills at one juvenile age, 0 if at all of them",
        star="that age, as a share of a_j",
        sigma_1="where competing adults begin, as a share of the adult ages",
        sigma_2="where they end",
    ),
)

_EXAMPLES: dict[int, dict[str, float]] = {
    1: dict(pulse_0=1),
    2: {},
    3: dict(fertile=0.5),
    4: dict(pulse_0=0.5, pulse_1=0.5),
    5: dict(at_once=1),
    6: dict(sigma_1=0.5),
}


def cushing_li_example(number: int = 2) -> Model:
    """Give one of Cushing and Li's (1991) six examples, in which adults lower juvenile survival.

    Args:
        number: The example's number in the paper, from 1 to 6.

    Returns:
        `cushing_li_age` with that example's values.

    Example:
        In the first, all offspring are born at maturity.

        >>> js.catalog.cushing_li_example(1).params["pulse_0"]
        1.0
    """
    if number not in _EXAMPLES:
        raise ValueError(f"The paper's examples are 1 to 6, not {number!r}.")
    return cushing_li_age.replace(on_fertility=0, on_survival=1, **_EXAMPLES[number])


def cushing_li_delta(model: Model) -> float:
    """Compute Cushing and Li's (1991) Δ (eq. 4.3).

    Args:
        model: `cushing_li_age` with any values, such as one of `cushing_li_example`.

    Returns:
        Δ, which near r = 1 has the sign of ∂λ/∂γ.

    Example:
        >>> js.catalog.cushing_li_delta(js.catalog.cushing_li_example(5).replace(star=0.9)) > 0
        True
    """
    from scipy.integrate import quad  # slow to import

    if model.params.keys() != cushing_li_age.params.keys():
        raise ValueError(
            "Δ is defined for cushing_li_age. Pass that model, a replacement of it, or cushing_li_example."
        )
    p: Any = SimpleNamespace(**model.params)
    life = p.a_m - p.a_j

    def adults(first: float, last: float, power: int) -> float:
        """A moment of adult survival, between two shares of the adult ages."""
        return math.exp(-p.mu_0 * p.a_j) * life * quad(lambda s: (p.a_j + s * life) ** power * (1 - s), first, last)[0]

    def exposure(a: float) -> float:
        """The hazard that a unit of crowding adds from age a to maturity."""
        return p.on_survival * ((1 - p.at_once) * (p.a_j - a) + p.at_once * (a < p.star * p.a_j))

    steady = (1 - p.pulse_0 - p.pulse_1) * adults(0, p.fertile, 1) / adults(0, p.fertile, 0)
    generation = steady + p.pulse_0 * p.a_j + p.pulse_1 * (p.a_j + p.late * life)
    number, age = (adults(p.sigma_1, p.sigma_2, power) for power in (0, 1))

    def kernel(a: float) -> float:
        return math.exp(-p.mu_0 * a) * (generation * exposure(a) * number - (age - a * number) * exposure(0))

    return quad(kernel, 0, p.a_j, points=[p.star * p.a_j])[0]
