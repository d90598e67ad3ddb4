import pytest
from shop.cart import Cart


def test_add():
    cart = Cart("DE")
    cart.add(100)
    assert cart.prices == [100]


def test_negative_price():
    with pytest.raises(ValueError):
        Cart("DE").add(-1)


@pytest.mark.parametrize(("country", "total"), [("DE", 119), ("FR", 120)])
def test_total(country, total):
    assert Cart(country, [100]).total() == total
