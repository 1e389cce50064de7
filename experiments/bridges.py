"""Held-out log-loss on the deck ratings of Massachusetts bridges (MassDOT, FHWA, S. Vasserman)."""

import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgdm as gdm
from experiments.common import Result, data_folder, main

RATINGS = (9, 8, 7, 6, 5, 4)


def no_rise_split(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training and test rows. Each run of years without a gap or a rise is one asset."""
    rows = pd.read_csv(data / "ma_bridges" / "panel.csv.gz", dtype={"bridge_id": str})
    rows = rows[(rows.n_records == 1) & rows.deck.between(1, 9)].sort_values(["bridge_id", "year"])
    state = rows.deck.clip(lower=4).astype(int)
    begins = (
        (rows.bridge_id != rows.bridge_id.shift()) | (rows.year.diff() != 1) | (state.diff() > 0)
    )
    table = pd.DataFrame({"asset": begins.cumsum(), "time": rows.year, "state": state})
    held_out = rows.bridge_id.map(lambda name: zlib.crc32(name.encode()) % 5 == 0)
    return table[~held_out], table[held_out]


def count_matrix(records: gdm.Records) -> gdm.DurationModel:
    """The Markov baseline: counts of yearly moves, with 0.5 added to each allowed one."""
    counts = np.triu(np.full((len(RATINGS),) * 2, 0.5))
    linked = np.diff(records.asset) == 0
    np.add.at(counts, (records.state[:-1][linked], records.state[1:][linked]), 1)
    return gdm.DurationModel(
        states=records.states, transition=counts / counts.sum(1, keepdims=True)
    )


def run() -> Result:
    """Fit on four fifths of the bridges, and score on the rest."""
    train, test = (gdm.read_records(part, states=RATINGS) for part in no_rise_split(data_folder()))
    models = {"Markov chain, counted": count_matrix(train)}
    for start in ("stationary", "learnt", "free"):
        models[f"Weibull laws, start {start}"] = gdm.fit(train, start=start).model
    scores = {name: gdm.score(model, test) for name, model in models.items()}
    return {
        "scores": [
            {"model": n, "log_loss": s.log_loss, "readings": s.readings} for n, s in scores.items()
        ]
    }


if __name__ == "__main__":
    main(run)
