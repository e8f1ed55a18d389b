"""smoothness.py in Triton: Lagrange's basis, and the kernel that finds a table's rough windows."""

import triton
import triton.language as tl

from tppkernels.ops.lag_table import smoothness
from tppkernels.ops.lag_table.triton_lookup import first_piece_of_network, locate_size, read

NODE_COUNT = tl.constexpr(smoothness.NODE_COUNT)
NODES = tl.constexpr(smoothness.NODES)
NODE_SCALES = tl.constexpr(smoothness.NODE_SCALES)
WINDOWS_PER_OCTAVE = tl.constexpr(smoothness.WINDOWS_PER_OCTAVE)
CHECKS = tl.constexpr(smoothness.checks_per_window(0))  # at a time. It divides any window's
NETWORKS = tl.constexpr(16)  # at a time


@triton.jit
def for_each_node(VALUES: tl.constexpr, AXIS: tl.constexpr, SHIFT: tl.constexpr = 0):
    """The value of the node that is SHIFT places on, laid along that axis of a tile."""
    node = tl.expand_dims(tl.arange(0, NODE_COUNT), 1 - AXIS)
    values = tl.zeros(node.shape, tl.float32)
    for r in tl.static_range(NODE_COUNT):
        values = tl.where(node == r, VALUES[(r + SHIFT) % NODE_COUNT.value], values)
    return values


@triton.jit
def lagrange_basis(places, AXIS: tl.constexpr):
    """The weight of each node's value at these places in [0, 1]. The nodes lie along AXIS."""
    basis = for_each_node(NODE_SCALES, AXIS)
    for shift in tl.static_range(1, NODE_COUNT):
        basis *= places - for_each_node(NODES, AXIS, shift)
    return basis


@triton.jit(do_not_specialize=["networks", "octaves", "checks"])
def find_rough_windows(table, networks, octaves, checks, reach, tolerance, rough):
    """A program for each entry of `rough` [sides, octaves, WINDOWS_PER_OCTAVE]."""
    window = tl.program_id(0) % WINDOWS_PER_OCTAVE
    octave = tl.program_id(0) // WINDOWS_PER_OCTAVE % octaves
    is_negative = tl.program_id(0) >= octaves * WINDOWS_PER_OCTAVE
    largest = table.largest
    if reach is not None:
        largest = tl.minimum(largest, 1.0 + tl.load(reach).to(tl.float32) * table.per_unit)
    quarter = ((octave + 127) << 23).to(tl.float32, bitcast=True) / WINDOWS_PER_OCTAVE
    start = tl.minimum(quarter * (window + WINDOWS_PER_OCTAVE), largest)
    span = tl.minimum(2 * quarter * (window + WINDOWS_PER_OCTAVE + 1), largest) - start
    nodes = locate_size(table, start + span * for_each_node(NODES, 1), is_negative)

    has_missed = tl.zeros((NETWORKS, CHECKS), tl.int32)
    for first_check in range(0, checks, CHECKS):
        places = (first_check + tl.arange(0, CHECKS)[None, :]) / (checks - 1.0)
        spots = locate_size(table, start + span * places, is_negative)
        basis = lagrange_basis(places, 0)
        for first_network in range(0, networks, NETWORKS):
            network = tl.minimum(first_network + tl.arange(0, NETWORKS)[:, None], networks - 1)
            first = first_piece_of_network(table, network)
            values = read(table, first, spots)
            polynomial = tl.sum(read(table, first, nodes)[:, :, None] * basis[None, :, :], 1)
            is_met = tl.abs(polynomial - values) <= tolerance * tl.maximum(tl.abs(values), 1.0)
            has_missed = tl.where(is_met, has_missed, 1)
    tl.store(rough + tl.program_id(0), tl.max(has_missed).to(tl.int8))
