"""Bounds what a hot function costs: seeing one entry takes as long as a hundred short calls."""

_RESERVE = 30_000  # entries
_OVERDRAFT = 10  # for each function in each item, so that the light ones stay exact


class Budget:
    """Each function has a reserve, so that a few heavy items stay exact. Every item refills it a little."""

    def __init__(self, per_item: int, reserve: int = _RESERVE, largest_step: int = 0) -> None:
        """Debts past the reserve are forgiven, apart from one step, which would otherwise be free in every item."""
        self._per_item, self._reserve, self._ceiling = per_item, reserve, reserve + largest_step
        self._debts: dict[object, int] = {}

    def has_left(self, function: object) -> bool:
        return self._debts.get(function, 0) < self._reserve

    def spend(self, function: object, entries: int) -> bool:
        """Returns whether anything is left."""
        debt = self._debts[function] = self._debts.get(function, 0) + entries
        return debt < self._reserve

    def refill(self) -> None:
        refill = self._per_item
        self._debts = {each: min(debt, self._ceiling) - refill for each, debt in self._debts.items() if debt > refill}


class Looks:
    """For looking at the objects of calls. All functions share a second budget, as a test may have many hot ones."""

    def __init__(self) -> None:
        self._of_each, self._of_all = Budget(1000), Budget(500, reserve=100_000)
        self._overdrawn: dict[object, int] = {}

    def spend(self, function: object, entries: int) -> bool:
        """Returns whether the function has any left."""
        if not self._of_all.spend(None, entries):
            overdrawn = self._overdrawn[function] = self._overdrawn.get(function, 0) + entries
            if overdrawn > _OVERDRAFT:
                return False
        return self._of_each.spend(function, entries)

    def refill(self) -> None:
        self._overdrawn = {}
        self._of_each.refill()
        self._of_all.refill()
