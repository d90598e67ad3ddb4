from dataclasses import dataclass, field

from .tax import rate_for


@dataclass
class Cart:
    country: str
    prices: list[int] = field(default_factory=list)

    def add(self, cents):
        if cents < 0:
            raise ValueError("a price cannot be negative")
        self.prices.append(cents)

    def total(self):
        net = sum(self.prices)
        return net + net * rate_for(self.country) // 100
