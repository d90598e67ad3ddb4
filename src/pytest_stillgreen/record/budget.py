"""Bounds what a hot function costs: seeing one entry takes as long as a hundred short calls."""

_RESERVE = 30_000  # entries


class Budget:
    """Each function has a reserve, so that a few heavy items stay exact. Every item refills it a little."""

    def __init__(self, per_item: int) -> None:
        self._per_item = per_item
        self._debts: dict[object, int] = {}

    def has_left(self, function: object) -> bool:
        return self._debts.get(function, 0) < _RESERVE

    def spend(self, function: object, entries: int) -> bool:
        """Returns whether anything is left."""
        debt = self._debts[function] = self._debts.get(function, 0) + entries
        return debt < _RESERVE

    def refill(self) -> None:
        refill = self._per_item
        self._debts = {each: min(debt, _RESERVE) - refill for each, debt in self._debts.items() if debt > refill}
