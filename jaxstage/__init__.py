"""Stage-structured population models, solved for a million parameter sets at once."""

import lazy_loader

from ._version import __version__ as __version__

# The public names are those of __init__.pyi. Each loads on first use, so a program waits only for what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
