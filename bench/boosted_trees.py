"""The rival for counts in a window: LightGBM on summaries of each sequence's past."""

import lightgbm
import numpy as np
import pandas as pd

TREES = 300
PARAMETERS = {
    "objective": "poisson",
    "num_leaves": 15,
    "learning_rate": 0.03,
    "num_threads": 1,
    "deterministic": True,
    "verbosity": -1,
}
TRAINING_CUTS = 24
CUT_SPACING = 1 / 4  # in windows
LOOKBACKS = (1 / 4, 1 / 2, 1, 2, 4, 8)  # in windows


def _counts_between(log: pd.DataFrame, start: float, end: float, ids: pd.Index) -> pd.Series:
    inside = log["time"].between(start, end, inclusive="left")
    return log.loc[inside, "id"].value_counts().reindex(ids, fill_value=0)


def _summaries(log: pd.DataFrame, cut: float, window: float) -> pd.DataFrame:
    """A row for each sequence that began before the `cut`, from its events until then."""
    past = log[log["time"] < cut]
    sequences = past.groupby("id")
    summaries = pd.DataFrame(
        {
            "count": sequences.size(),
            "age": cut - sequences["time"].first(),
            "silence": cut - sequences["time"].last(),
            "mean_gap": sequences["gap"].mean(),
            "gap_deviation": sequences["gap"].std(),
            "last_gap": sequences["gap"].last(),
            "last_type": sequences["type"].last(),
        }
    )
    for windows in LOOKBACKS:
        start = cut - windows * window
        summaries[f"count_in_{windows}"] = _counts_between(past, start, cut, summaries.index)
    return summaries


def expected_counts(log: pd.DataFrame, cut: float, window: float) -> pd.Series:
    """Trains the trees on the log's own past, and forecasts the `window` after the `cut`.

    Args:
        log: The events before the cut, with the columns `id`, `time` (in days) and `type`.
        cut: In days.
        window: In days.

    Returns:
        Each sequence's expected count, indexed by its id.
    """
    log = log.sort_values("time", kind="stable")
    log = log.assign(gap=log.groupby("id")["time"].diff(), type=pd.factorize(log["type"])[0])
    now = _summaries(log, cut, window)

    # The last training window ends at the cut, so that every count is whole.
    cuts = cut - window * (1 + CUT_SPACING * np.arange(TRAINING_CUTS))
    inputs = []
    counts = []
    for earlier in cuts[cuts > log["time"].min()]:
        summaries = _summaries(log, earlier, window)
        inputs.append(summaries)
        counts.append(_counts_between(log, earlier, earlier + window, summaries.index))
    if not any(count.any() for count in counts):  # LightGBM refuses a Poisson loss on zeros
        return pd.Series(0.0, index=now.index)

    examples = lightgbm.Dataset(
        pd.concat(inputs), pd.concat(counts), categorical_feature=["last_type"]
    )
    trees = lightgbm.train(PARAMETERS, examples, num_boost_round=TREES)
    return pd.Series(trees.predict(now, num_threads=1), index=now.index)
