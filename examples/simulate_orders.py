"""Simulates orders.csv, the shop's log that the README and the first tutorial use.

Customers join during 2024, each with a rate, a favourite product and a usual price, and any order
can be their last. The shop is quiet at weekends. The log is exported on 30 June 2025.
"""

import numpy as np
import pandas as pd

OPENING = pd.Timestamp("2024-01-01")
EXPORT = pd.Timestamp("2025-06-30")
DAYS = 2 * 365  # that are simulated, so that what follows the export is known too
CUSTOMERS = 400
PRODUCTS = ["coffee", "tea", "cocoa"]
CHANCE_OF_LEAVING = 0.08  # after each order
WEEKEND_PACE = 0.3


def orders_of(customer: str, rng: np.random.Generator) -> list[dict[str, object]]:
    orders_a_day = rng.gamma(1.5, 1 / 45)
    tastes = rng.dirichlet([0.5] * len(PRODUCTS))
    usual_price = rng.lognormal(3, 0.4)
    day = rng.uniform(0, 365)
    orders: list[dict[str, object]] = []
    while day < DAYS:
        date = OPENING + pd.Timedelta(days=int(day))
        if date.weekday() < 5 or rng.random() < WEEKEND_PACE:
            product = rng.choice(PRODUCTS, p=tastes)
            price = round(usual_price * rng.lognormal(0, 0.3), 2)
            orders.append({"customer": customer, "date": date, "product": product, "price": price})
            if rng.random() < CHANCE_OF_LEAVING:
                break
        day += rng.exponential(1 / orders_a_day)
    return orders


def all_orders() -> pd.DataFrame:
    """Every order, those after the export included."""
    rng = np.random.default_rng(0)
    customers = [f"C{number:03}" for number in range(1, CUSTOMERS + 1)]
    orders = [order for customer in customers for order in orders_of(customer, rng)]
    return pd.DataFrame(orders).sort_values("date", kind="stable", ignore_index=True)


if __name__ == "__main__":
    orders = all_orders()
    orders[orders["date"] <= EXPORT].to_csv("orders.csv", index=False)
