"""A home that orders its power an hour ahead. Its battery takes up the error of the forecast.

All figures are synthetic. Run this file to write the two files of errors again.
"""

from pathlib import Path

import numpy as np

from jcc_dist import System

HOURS = np.arange(24)
SOLAR = 4.0 * np.exp(-(((HOURS - 12) / 3) ** 2))  # kW
LOAD = 0.6 + 1.2 * np.exp(-(((HOURS - 19) / 2.5) ** 2))
PRICE = np.where((HOURS >= 17) & (HOURS < 21), 0.50, 0.20)  # for a kWh; selling earns 70 % of it


class Battery(System):
    inputs = ((-3.0, 3.0),)  # kW bought, or sold if negative
    state_names = ("charge",)  # kWh
    input_names = ("order",)

    def __init__(self, capacity=8.0, efficiency=0.95):
        self.capacity = capacity
        self.efficiency = efficiency

    def step(self, x, u, w, k):
        """w is the error of the forecast, in kW. What a full battery cannot take is lost."""
        surplus = u + SOLAR[k] - LOAD[k] - w
        stored = np.where(surplus > 0, surplus * self.efficiency, surplus / self.efficiency)
        return np.minimum(x + stored, self.capacity)

    def cost(self, x, u, k):
        return PRICE[k] * u[:, 0] * np.where(u[:, 0] > 0, 1.0, 0.7)

    def terminal_cost(self, x):
        return -0.15 * x[:, 0]  # what is left in the battery is worth something


def write_errors(path, days, rng):
    """Errors that last for hours, and that are largest while the sun shines."""
    errors = rng.standard_normal((len(days), len(HOURS)))
    for hour in HOURS[1:]:
        errors[:, hour] = 0.8 * errors[:, hour - 1] + 0.6 * errors[:, hour]
    errors *= 0.25 + 0.1 * SOLAR
    rows = [
        f"{day},{hour},{kw:.3f}"
        for day, row in zip(days, errors, strict=True)
        for hour, kw in enumerate(row)
    ]
    path.write_text("\n".join(["# Synthetic data", "episode,step,error_kw", *rows, ""]))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    write_errors(Path(__file__).with_name("battery.past.csv"), range(200), generator)
    write_errors(Path(__file__).with_name("battery.new.csv"), range(200, 500), generator)
