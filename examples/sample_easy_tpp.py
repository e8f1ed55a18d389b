"""Exact draws from the intensity of an EasyTPP model. Needs `pip install easy-tpp`."""

import torch
from easy_tpp.config_factory import ModelConfig
from easy_tpp.model import THP

import tppkernels as tk

torch.manual_seed(0)
model = THP(ModelConfig(num_event_types=3, num_event_types_pad=4, event_pad_index=3)).eval()
gaps = torch.rand(2, 10)
types = torch.randint(3, (2, 10))
times = gaps.cumsum(1)


def rates(rows: torch.Tensor, tau: torch.Tensor) -> torch.Tensor:
    """The intensity of each type, tau after the last event of the given histories."""
    at = tau[:, None, None].expand(-1, times.shape[1], 1)
    intensities = model.compute_intensities_at_sample_times(
        times[rows], gaps[rows], types[rows], at, compute_last_step_only=True
    )
    return intensities[:, 0, 0]


intensity = tk.intensity.Callback(rates, 2, 3)  # of 2 histories and 3 types
next_gaps, next_types = tk.thinning(intensity, 100, horizon=100.0)
print(f"median gap {next_gaps.median():.2f}")
