"""Bayesian calibration of redundant radio interferometers.

The names in `__all__`, and the modules `fields`, `metrics`, `plots` and `testing`, are the public
interface. They load on first use, which keeps the command line quick.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# The modules are left out, so that `from bayescal import *` does not shadow a user's `fields`.
__all__ = sorted(set(_names) - {"fields", "metrics", "plots", "testing"})
