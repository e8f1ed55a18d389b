import pandas as pd
import pytest

import python_models as jobs

NAMES = {"0": "<script>alert(1)</script>", "1": "$x^{$ [red]\x1b[2J", "2": "=1+1"}


@pytest.fixture(scope="session")
def log(tmp_path_factory):
    """A file with dates, a numeric column, and type names that want to be code."""
    frame = jobs.simulate(sequences=40, events=15)
    when = pd.Timestamp("2024-01-01", tz="+02:00") + pd.to_timedelta(frame["time"], "h").dt.round(
        "s"
    )
    columns = {
        "patient": "p" + frame["id"].astype("str"),
        "when": when,
        "activity": frame["type"].map(NAMES),
        "dose": frame.index % 7,
    }
    path = tmp_path_factory.mktemp("data") / "log.csv"
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def run(log, tmp_path_factory):
    return jobs.fit(log, tmp_path_factory.mktemp("run"), epochs=2, features="dose").path
