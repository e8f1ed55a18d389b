"""Model names. A new model is one file and one line here, or one call to `register`."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING

from python_models.data.options import SERIES_OPTIONS
from python_models.errors import InputError

if TYPE_CHECKING:  # `--help` lists the models, and must not wait for torch
    from python_models.model import Model

DEFAULT_MODEL = "hawkes-attention"
SERIES_FORMS = ("time-lstm", "tisasrec", "rnn-attention")  # event models that have NAME-series too
MODELS: dict[str, str | type[Model]] = {
    "hawkes-attention": "python_models.events.hawkes_attention:HawkesAttentionModel",
    "kairos": "python_models.events.kairos:Kairos",
    "cdiff": "python_models.events.cdiff:CDiff",
    "metp": "python_models.events.metp:METP",
    "repeat-buying": "python_models.events.repeat_buying.model:RepeatBuying",
    "hawkes": "python_models.events.baselines.hawkes:Hawkes",
    "rmtpp": "python_models.events.baselines.rmtpp:RMTPP",
    "nhp": "python_models.events.baselines.nhp:NHP",
    "sahp": "python_models.events.baselines.sahp:SAHP",
    "thp": "python_models.events.baselines.thp:THP",
    "attnhp": "python_models.events.baselines.attnhp:AttNHP",
    "iftpp": "python_models.events.baselines.iftpp:IFTPP",
    "fullynn": "python_models.events.baselines.fullynn:FullyNN",
    "odetpp": "python_models.events.baselines.odetpp:ODETPP",
    "s2p2": "python_models.events.baselines.s2p2:S2P2",
    "hypro": "python_models.events.baselines.hypro:HYPRO",
    "dual-tpp": "python_models.events.baselines.dual_tpp:DualTPP",
    "detpp": "python_models.events.baselines.detpp:DeTPP",
    "time-lstm": "python_models.events.baselines.time_lstm:TimeLSTM",
    "tisasrec": "python_models.events.baselines.tisasrec:TiSASRec",
    "rnn-attention": "python_models.events.baselines.rnn_attention:RNNAttention",
    "gsm-transformer": "python_models.series.gsm_transformer:GSMTransformer",
    "hawkes-series": "python_models.series.hawkes_series:HawkesSeries",
    "time-lstm-series": "python_models.series.baselines:TimeLSTMSeries",
    "tisasrec-series": "python_models.series.baselines:TiSASRecSeries",
    "rnn-attention-series": "python_models.series.baselines:RNNAttentionSeries",
}


def register(name: str, model: type[Model]) -> None:
    """Makes a model of your own available to `fit`, and to runs that name it, in this process.

    See "Adding a model" under Architecture in the manual.

    Args:
        name: What `model=` is to call it. A model that already has this name is replaced.
        model: The class, which is a subclass of `python_models.model.Model`.

    Examples:
        >>> from python_models.events.baselines.rmtpp import RMTPP
        >>> class NarrowRMTPP(RMTPP):
        ...     class Settings(RMTPP.Settings):
        ...         d_model: int = 4
        >>> models.register("narrow-rmtpp", NarrowRMTPP)
        >>> log = models.simulate(sequences=20, events=10)
        >>> run = models.fit(log, model="narrow-rmtpp", epochs=1, settings={"least_steps": 2})
        >>> run.model.settings.d_model
        4
    """
    MODELS[name] = model


def asks_for_series(read: Mapping[str, object]) -> bool:
    return any(read.get(option) is not None for option in SERIES_OPTIONS)


def form_for(name: str | None, read: Mapping[str, object]) -> str | None:
    """The name of the model's series form, if it has one and the reading options ask for that."""
    has_form = name in SERIES_FORMS
    return f"{name}-series" if has_form and asks_for_series(read) else name


def model_class(name: str) -> type[Model]:
    if name not in MODELS:
        raise InputError(
            f"unknown model {name!r}. Known: {', '.join(MODELS)}. "
            "A model of your own needs models.register in each process."
        )
    entry = MODELS[name]
    kind: type[Model] = pkgutil.resolve_name(entry) if isinstance(entry, str) else entry
    if not hasattr(kind, "Settings"):
        raise InputError(f"the model {name} needs the class attribute Settings")
    return kind
