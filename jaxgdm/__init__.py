"""From inspection records to maintenance plans, with graphical duration models in JAX.

The public names are those in ``__init__.pyi``. Each is imported on first use, so that importing
this package costs nothing and changes no JAX setting. Subpackages are private unless listed there.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
