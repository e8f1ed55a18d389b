"""The settings of Hawkes Attention, and what it measures of its data."""

from typing import Literal

from pydantic import Field

from python_models.events.hawkes_attention.cycles import CycleStatistics
from python_models.events.parts.habits import HabitStatistics
from python_models.events.repeat_buying.law import RepeatLaw
from python_models.events.settings import TransformerSettings
from python_models.settings import Depth, Fraction, Pieces, Width


class HawkesAttentionSettings(TransformerSettings):
    head_dim: Width | None = None
    attention_dropout: Fraction = 0.0
    encoder: Literal["hawkes", "gsm", "bias", "plain"] = "hawkes"
    window: int | None = Field(None, ge=1, le=65536)  # the last events that each layer attends to
    components: int = Field(4, ge=1, le=16)  # of the GSM kernel
    head: Literal["steps", "linear", "attention"] = "steps"
    pieces: Pieces = 32
    cycles: int = Field(16, ge=0, le=64)  # the most windows of cycles and time-outs, in all
    habits: bool = True  # whether the steps head counts each sequence's own types
    starting_law: Literal["auto", "on", "off"] = "auto"  # a `RepeatLaw`, for the steps head
    # Whether the correction to that law is kept. With auto, it is shrunk as validation says.
    correction: Literal["auto", "on", "off"] = "auto"
    gap_embedding: bool = True
    phi_width: Width = 8
    phi_depth: Depth = 2
    log_lag: bool = True
    shared_phi: bool = False
    positional_encoding: bool = False
    d_rnn: int = Field(32, ge=0, le=4096)  # the width of an LSTM after the blocks; 0 for none


class HawkesAttentionStatistics(CycleStatistics, HabitStatistics):
    starting_law: RepeatLaw | None = None
    # Whether the fixed factors on that law are speeds of operational time, so that a burst does not
    # raise a sequence's rate. In runs that were stored without this key, they scale the rate alone.
    factors_are_speeds: bool = False
