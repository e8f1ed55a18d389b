"""Money as people write it: -$5, ($5.00), 1.234,50 €, CHF 12.-"""

import pandas as pd

_SIGNS = "$¢£¤¥֏؋৳฿៛₠-₿￡￥￦元円"
# The codes of ISO 4217 that are in wide use. Any three capitals would take SKU 123 for money.
_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY "
    "KES KRW KZT MAD MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB TRY "
    "TWD UAH USD VND ZAR"
)
_WORDS = r"[Kk]r\.?|zł|Kč|Ft|lei|Rs\.?|Rp|Fr\."
_CURRENCY = f"[A-Z]{{0,3}}[{_SIGNS}]|{'|'.join(_CODES.split())}|{_WORDS}"
_SPACE = "[ \xa0\u202f]*"
_LEADING = f"^([-+(\u2212]?){_SPACE}(?:{_CURRENCY}){_SPACE}"
_TRAILING = rf"{_SPACE}(?:{_CURRENCY})([-)]?)$"


def removed(cells: pd.Series) -> pd.Series:
    """The numbers as they were written. A cell without a currency stays as it is."""
    if not cells.str.contains("[^-0-9.,]").any():  # which is far quicker to find out
        return cells
    bare = cells.str.replace(_LEADING, r"\1", regex=True).str.replace(_TRAILING, r"\1", regex=True)
    is_money = bare != cells
    bare = bare.str.replace("[.,][-\u2013]{1,2}$", "", regex=True)  # 12,- has no cents
    bare = bare.mask(bare == "-", "0")  # as accountants write it
    return bare.where(is_money, cells)


def named_in(cells: pd.Series) -> pd.Series:
    """The currency of each of these cells, which all have one."""
    return cells.str.replace(f"^.*?({_CURRENCY}).*$", r"\1", regex=True)
