"""A test cache for pytest. The names in `__all__` are the whole Python interface.

The command imports it before pytest does, which then warns unless it reads this: PYTEST_DONT_REWRITE
"""

__all__ = ["Completed", "Decision", "Inputs", "Plan", "Violation"]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .api import Completed, Decision, Inputs, Plan, Violation
else:

    def __getattr__(name: str) -> object:
        """Every pytest run imports this package, so the classes load on first use."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import api

        return getattr(api, name)
