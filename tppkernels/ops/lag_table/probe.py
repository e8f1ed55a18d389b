"""The cases on which the Triton kernels of the table are compared with the reference."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from tppkernels.ops.lag_table import reference, triton
from tppkernels.ops.lag_table.knots import Knots, Spacing, nodes
from tppkernels.ops.lag_table.mlp import split_among
from tppkernels.ops.lag_table.triton import Variant
from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, as_compared

HEADS = 2
TYPES = 3
# Both span over one block of pieces. They are so coarse, and the networks so steep, that the higher
# powers and the error stand far above rounding.
LOG_KNOTS = Knots(Spacing(unit=2e-4, octave_bits=1), pieces=33, signed=False)
RAW_KNOTS = Knots(Spacing(unit=1e-2, octave_bits=1), pieces=17, signed=True)
STEEPNESS = 12.0  # of the first layer
ERROR_FLOOR = 0.02  # added to the error, whose rounding is that of the values and not its own
USUAL = Variant(kernels=1, depth=2, tile_width=16)
FULL = (USUAL, Variant(kernels=3, depth=1, tile_width=16), Variant(1, depth=3, tile_width=32))


def _run(trial: Trial, variant: Variant, is_unusual: bool, backend: str) -> list[Tensor]:
    draws = Draws(trial.device)
    width = variant.tile_width - 3 if is_unusual else variant.tile_width
    shapes = triton.shapes_of(HEADS, TYPES, width, variant.depth)
    parameters = []
    for place, shape in list(enumerate(shapes)) * variant.kernels:
        is_first_layer = place % (variant.depth + 1) == 0
        size = STEEPNESS if is_first_layer else 2 / width**0.5
        values = size * (2 * draws.uniform(*shape) - 1)
        parameters.append(as_compared(values, torch.float32, backend).requires_grad_())
    mlps = split_among(variant.kernels, parameters, log_lag=not is_unusual)
    knots = RAW_KNOTS if is_unusual else LOG_KNOTS
    if backend == "reference":
        coefficients, errors = reference.fit_mlps(mlps, nodes(knots, trial.device).double())
        error = errors.amax()
    else:
        fit = triton.fit(mlps, knots, triton.WorstSoFar.none_yet(trial.device))
        coefficients = fit.recorded()
        error = fit.errors.largest()
    grads = torch.autograd.grad(coefficients, parameters, draws.uniform(*coefficients.shape))
    # Each power apart, since the constant would hide the others.
    return [*coefficients.unbind(-1), error + ERROR_FLOOR, *grads]


def _cases(trial: Trial) -> Iterator[Case]:
    first_variant = trial.kind if isinstance(trial.kind, Variant) else USUAL
    for variant in FULL if trial.full else [first_variant]:
        for is_unusual in (False, True):
            yield functools.partial(_run, trial, variant, is_unusual)


PROBE = Probe(_cases)
