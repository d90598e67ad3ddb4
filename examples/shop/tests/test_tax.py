from shop.tax import rate_for


def test_rate():
    assert rate_for("FR") == 20
