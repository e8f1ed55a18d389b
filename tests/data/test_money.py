"""Amounts and features that are written with a currency."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from tests.data.files import read, saved


def priced(cells):
    return pd.DataFrame({"time": np.arange(len(cells)) + 0.5, "price": cells})


@pytest.mark.parametrize(
    "cells",
    [
        ["$1,234.50", "-$5", "$0.00"],
        ["$1,234.50", "($5.00)", "$-"],
        ["$ 1,234.50", "$ (5.00)", "$ -"],
        ["£1234.5", "£-5", "0"],
        ["US$1,234.50", "\u2212US$5", "US$0"],
        ["¥1,234.5", "¥5-", "¥0"],
        ["1.234,50 €", "-5,00 €", "- €"],
        ["1\u202f234,50\xa0€", "(5,00\xa0€)", "0\xa0€"],
        ["€ 1.234,50", "€ -5,-", "€ 0,-"],
        ["R$ 1.234,50", "-R$ 5,00", "R$ 0,00"],
        ["CHF 1'234.50", "CHF-5.-", "CHF 0.00"],
        ["1234.50 USD", "-5 USD", "0 USD"],
        ["1 234,50 zł", "-5 zł", "0 zł"],
    ],
)
def test_spellings(cells, tmp_path):
    path = saved(tmp_path, priced(cells))
    assert read(path, amount="price").sequences.amounts().tolist() == [1234.5, -5, 0]
    assert read(path, features=["price"]).sequences.features[:, 0].tolist() == [1234.5, -5, 0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$1", "$2", "€3"], r"row 4, column 'price': '€3' is in another currency than the '\$'"),
        (["1 EUR", "2 USD", "3 EUR"], "row 3, .* another currency"),
        (["$1", "C$2", "$3"], "row 3, .* another currency"),
        (["€500", "€1.200", "€30"], "row 3, .*`decimal`"),
        (["$1", "$2k", "$3"], "row 3, .* is not a number"),
        (["$1", "$", "$3"], "row 3, .* is not a number"),
    ],
)
def test_refusals(cells, message, tmp_path):
    with pytest.raises(jobs.InputError, match=message):
        read(saved(tmp_path, priced(cells)), amount="price")


@pytest.mark.parametrize("labels", [["SKU 1", "SKU 2"], ["$", "$$"], ["$0-$10", "$10-$20"]])
def test_other_text_stays_a_category(labels):
    assert read(priced(labels * 5), features=["price"]).features[0].levels == labels


def test_a_run_that_took_prices_for_categories_still_does():
    log = priced(["$5", "$9"] * 5)
    as_categories = read(log.astype({"price": "category"}), features=["price"])
    again = load_events(log, ReadOptions(features=["price"]), as_categories.vocabulary())
    assert again.sequences.features[:, 0].tolist() == [0, 1] * 5


def test_the_shared_case(shared):
    amounts = read(shared / "cases/currency.csv", amount="price").sequences.amounts()
    assert amounts.sum() == pytest.approx(143_307.60, abs=0.005)
