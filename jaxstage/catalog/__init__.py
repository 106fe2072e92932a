"""Published models, written with the public interface."""

from .cantrell_2005 import cantrell_competition, cantrell_resources
from .classics import lotka_volterra, lpa, rosenzweig_macarthur
from .cushing_li_1991 import cushing_li_age, cushing_li_delta, cushing_li_example
from .cushing_li_1992 import cushing_li_size
from .de_roos_2008 import deroos_biomass
from .de_roos_2018 import deroos_general, deroos_maintenance, deroos_stages, deroos_unstructured
from .revilla_2000 import revilla_fecundity, revilla_mortality
from .seasonal import pulsed_stock, seasonal_epidemic

__all__ = [
    "cantrell_competition",
    "cantrell_resources",
    "cushing_li_age",
    "cushing_li_delta",
    "cushing_li_example",
    "cushing_li_size",
    "deroos_biomass",
    "deroos_general",
    "deroos_maintenance",
    "deroos_stages",
    "deroos_unstructured",
    "lotka_volterra",
    "lpa",
    "pulsed_stock",
    "revilla_fecundity",
    "revilla_mortality",
    "rosenzweig_macarthur",
    "seasonal_epidemic",
]
