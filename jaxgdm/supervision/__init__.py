"""Supervision: from sensor signals to fault probabilities and a repair decision (Zaidi 2012)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
