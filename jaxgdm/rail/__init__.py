"""Rail: from one stretch to a whole network (Donat 2009, chapter 4). Slices are months."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
