"""One class for each kind of model, behind the protocol `System`. Other code asks it, and never asks its kind."""
