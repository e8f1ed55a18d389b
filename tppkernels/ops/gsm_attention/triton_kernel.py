"""Checks a spectrum and turns it into features, in Triton. `reference.features` is the specification.

A program takes a block of one sequence's numbers: each component of each position in turn.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.gsm_attention import reference

SHORTEST = tl.constexpr(reference.LENGTHSCALES[0])
LONGEST = tl.constexpr(reference.LENGTHSCALES[1])
MAX_FREQUENCY = tl.constexpr(reference.MAX_FREQUENCY)
MAX_WEIGHT = tl.constexpr(reference.MAX_WEIGHT)
LARGEST_FLOAT = tl.constexpr(3.4028234663852886e38)
TWO_PI = tl.constexpr(6.283185307179586)
ANY_VALUE = ["has_lengths", "length", "components"]


class Block(NamedTuple):
    """A spectrum's numbers, with 0 in the padding."""

    place: tl.tensor  # in [B, L, M]
    is_in_row: tl.tensor
    is_real: tl.tensor
    time: tl.tensor
    frequency: tl.tensor
    lengthscale: tl.tensor
    weight: tl.tensor


class Wave(NamedTuple):
    """The parts of a component's features."""

    cos: tl.tensor
    sin: tl.tensor
    scale: tl.tensor  # the lengthscale, within its limits
    root: tl.tensor  # the size of c + i s, for a weight of 1


@triton.jit
def _load_block(spectrum, times, lengths, has_lengths, length, components, BLOCK: tl.constexpr):
    numbers = length.to(tl.int64) * components  # of a sequence
    blocks = tl.cdiv(numbers, BLOCK)
    b = tl.program_id(0) // blocks
    index = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    position = index // components
    is_in_row = index < numbers
    is_real = is_in_row
    if has_lengths != 0:
        is_real &= position < tl.load(lengths + b)
    place = b * numbers + index
    return Block(
        place,
        is_in_row,
        is_real,
        tl.load(times + b * length + position, is_real, other=0.0),
        tl.load(spectrum.frequency + place, is_real, other=0.0),
        tl.load(spectrum.lengthscale + place, is_real, other=0.0),
        tl.load(spectrum.weight + place, is_real, other=0.0),
    )


@triton.jit
def _wave_of(block):
    turns = block.frequency.to(tl.float64) * block.time
    whole_turns = tl.where(turns < 0, tl.ceil(turns), tl.floor(turns))
    phase = (turns - whole_turns).to(tl.float32) * TWO_PI
    scale = tl.minimum(tl.maximum(block.lengthscale, SHORTEST), LONGEST)
    return Wave(tl.cos(phase), tl.sin(phase), scale, tl.sqrt(scale * 1.4142135623730951))


@triton.jit(do_not_specialize=ANY_VALUE)
def spectrum_features(
    spectrum, times, lengths, has_lengths, length, components, features, alarm, BLOCK: tl.constexpr
):
    """It sets `alarm` if a number is past its limits."""
    block = _load_block(spectrum, times, lengths, has_lengths, length, components, BLOCK)
    wave = _wave_of(block)
    size = block.weight * wave.root
    tl.store(features + 3 * block.place, size * wave.cos, block.is_in_row)
    tl.store(features + 3 * block.place + 1, size * wave.sin, block.is_in_row)
    tl.store(features + 3 * block.place + 2, wave.scale * wave.scale, block.is_in_row)

    is_valid = (tl.abs(block.frequency) <= MAX_FREQUENCY) & (tl.abs(block.weight) <= MAX_WEIGHT)
    is_valid &= (block.lengthscale >= 0) & (block.lengthscale <= LARGEST_FLOAT)
    if tl.min(is_valid.to(tl.int32), 0) == 0:
        tl.store(alarm, 1.0)


@triton.jit(do_not_specialize=ANY_VALUE)
def spectrum_features_backward(
    spectrum,
    times,
    lengths,
    has_lengths,
    length,
    components,
    grad_features,
    grads,
    BLOCK: tl.constexpr,
):
    block = _load_block(spectrum, times, lengths, has_lengths, length, components, BLOCK)
    wave = _wave_of(block)
    size = block.weight * wave.root
    grad_c = tl.load(grad_features + 3 * block.place, block.is_real, other=0.0)
    grad_s = tl.load(grad_features + 3 * block.place + 1, block.is_real, other=0.0)
    grad_w = tl.load(grad_features + 3 * block.place + 2, block.is_real, other=0.0)

    grad_size = grad_c * wave.cos + grad_s * wave.sin
    grad_turns = size * (grad_s * wave.cos - grad_c * wave.sin) * TWO_PI
    grad_frequency = (grad_turns.to(tl.float64) * block.time).to(tl.float32)
    grad_scale = grad_size * size / (2 * wave.scale) + grad_w * 2 * wave.scale
    grad_lengthscale = tl.where(wave.scale == block.lengthscale, grad_scale, 0.0)
    tl.store(grads.frequency + block.place, grad_frequency, block.is_in_row)
    tl.store(grads.lengthscale + block.place, grad_lengthscale, block.is_in_row)
    tl.store(grads.weight + block.place, grad_size * wave.root, block.is_in_row)
