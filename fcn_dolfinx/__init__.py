"""Nonlinear subdiffusion with FEniCSx:  c ∂ₜᵅu + b·∇u − ∇·(D∇u) = f(u) + g.

The names in `__init__.pyi` are the public interface; the modules behind them are not. Each name
loads on first use, so that `--help` and reading results do not wait for DOLFINx.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
