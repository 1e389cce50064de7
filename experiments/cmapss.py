"""Remaining life on C-MAPSS FD001, turbofans simulated by NASA (Saxena et al. 2008).

The numbers of stages and modes are chosen by learning from half of the training units and
predicting the other half. The test units are read once, at the end.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import jaxgdm as gdm
from experiments.common import Result, data_folder, main
from jaxgdm import prognosis

SENSORS = [f"s{k + 1}" for k in range(21)]
CANDIDATES = list(itertools.product([6, 12], [1, 3]))
HORIZON = 400


def read(part: str) -> pd.DataFrame:
    """The training or the test units, with the operating settings, which FD001 holds fixed."""
    path = data_folder() / "cmapss_fd001" / f"{part}_FD001.txt.gz"
    return pd.read_csv(path, sep=r"\s+", names=["asset", "time", "x", "y", "z", *SENSORS])


def learn(table: pd.DataFrame, stages: int, modes: int) -> prognosis.SensorModel:
    """From the sensors that take more than two values."""
    signals = gdm.read_signals(
        table, sensors=[name for name in SENSORS if table[name].nunique() > 2]
    )
    return prognosis.fit_sensors(signals, stages=stages, modes=modes).model


def as_array(table: pd.DataFrame, model: prognosis.SensorModel) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's likelihoods, and its number of cycles."""
    units = pd.factorize(table["asset"])[0]
    grid = np.full((units.max() + 1, HORIZON, len(model.sensors.names)), np.nan)
    grid[units, table["time"] - 1] = table[list(model.sensors.names)]
    return model.likelihoods(grid), np.bincount(units)


def validated(train: pd.DataFrame, stages: int, modes: int) -> dict[str, float]:
    """Over every tenth cycle of the units that were left out."""
    held_out = train["asset"] % 2 == 0
    model = learn(train[~held_out], stages, modes)
    seen, cycles = as_array(train[held_out], model)
    truth = cycles[:, None] - 1.0 - np.arange(0, HORIZON, 10)
    lives = gdm.life_over_time(model, seen, horizon=HORIZON, every=10)
    found = prognosis.accuracy(lives, np.where(truth > 0, truth, np.nan))
    return {name: float(found[name]) for name in ("rmse", "crps", "coverage")}


def by_age_alone(train: pd.DataFrame, ages: np.ndarray) -> np.ndarray:
    """The mean residual life under a Weibull law of the training lives."""
    shape, _, scale = stats.weibull_min.fit(train.groupby("asset")["time"].max(), floc=0)
    law = stats.weibull_min(shape, scale=scale)
    return np.array([law.expect(lb=age, conditional=True) - age for age in ages])


def run() -> Result:
    """The candidate with the least CRPS in validation, on the test units."""
    train = read("train")
    rows = [{"stages": s, "modes": m} | validated(train, s, m) for s, m in CANDIDATES]
    best = min(rows, key=lambda row: row["crps"])
    model = learn(train, best["stages"], best["modes"])

    seen, cycles = as_array(read("test"), model)
    truth = np.loadtxt(data_folder() / "cmapss_fd001" / "RUL_FD001.txt")
    life = gdm.remaining_life(model, seen, horizon=HORIZON, lengths=cycles)
    return {
        "validation": rows,
        "chosen": {"stages": best["stages"], "modes": best["modes"], "power": model.sensors.power},
        "test": prognosis.accuracy(life, truth),
        "rmse_capped_at_125": prognosis.rmse(life.mean, truth, cap=125),
        "rmse_by_age_alone": prognosis.rmse(by_age_alone(train, cycles), truth),
    }


if __name__ == "__main__":
    main(run)
