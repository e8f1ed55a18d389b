"""smoothness.py in Triton: Lagrange's basis, and the kernel that finds a table's rough windows."""

import math

import triton
import triton.language as tl

from tppkernels.ops.lag_table import smoothness
from tppkernels.ops.lag_table.triton_lookup import first_piece_of_network, locate_size, read

NODE_COUNT = tl.constexpr(smoothness.NODE_COUNT)
# Here the nodes go in pairs, at one distance either side of the middle. Two factors of a Lagrange
# polynomial are then one, and SCALES bring each polynomial to 1 at its own node.
_DISTANCES = tuple(node - 0.5 for node in smoothness.NODES if node > 0.5)
PAIRS = tl.constexpr(len(_DISTANCES))
DISTANCES = tl.constexpr(_DISTANCES)
SCALES = tl.constexpr(
    tuple(0.5 / a / math.prod(a**2 - b**2 for b in _DISTANCES if b != a) for a in _DISTANCES)
)
WINDOWS_PER_OCTAVE = tl.constexpr(smoothness.WINDOWS_PER_OCTAVE)
WIDE_OCTAVES = tl.constexpr(smoothness.WIDE_OCTAVES)
CHECKS = tl.constexpr(smoothness.checks_per_window(0))  # at a time. It divides any window's
NETWORKS = tl.constexpr(16)  # at a time


@triton.jit
def _for_each_node(OF_PAIRS: tl.constexpr, SHIFT: tl.constexpr = 0):
    """[1, nodes], from a value for each pair of nodes: that of the pair SHIFT places on."""
    pair = tl.arange(0, NODE_COUNT)[None, :] // 2
    values = tl.zeros(pair.shape, tl.float32)
    for n in tl.static_range(PAIRS):
        values = tl.where(pair == n, OF_PAIRS[(n + SHIFT) % PAIRS.value], values)
    return values


@triton.jit
def _signs():
    return tl.where(tl.arange(0, NODE_COUNT)[None, :] % 2 == 0, 1.0, -1.0)


@triton.jit
def node_places():
    """[1, nodes], in [0, 1]."""
    return 0.5 + _signs() * _for_each_node(DISTANCES)


@triton.jit
def lagrange_basis(places):
    """[places, nodes]: the weight of each node's value, at these places [n, 1] in [0, 1]."""
    from_middle = places - 0.5
    basis = (_signs() * from_middle + _for_each_node(DISTANCES)) * _for_each_node(SCALES)
    for shift in tl.static_range(1, PAIRS):
        distance = _for_each_node(DISTANCES, shift)
        basis *= from_middle * from_middle - distance * distance
    return basis


@triton.jit(do_not_specialize=["networks", "octaves", "narrow_checks", "wide_checks"])
def find_rough_windows(
    table, networks, octaves, narrow_checks, wide_checks, reach, tolerance, wide_tolerance, rough
):
    """A program for each entry of `rough` [narrow and perhaps wide, sides, octaves, windows]."""
    SIDES: tl.constexpr = 2 if table.is_signed else 1
    window = tl.program_id(0) % WINDOWS_PER_OCTAVE
    octave = tl.program_id(0) // WINDOWS_PER_OCTAVE % octaves
    side = tl.program_id(0) // WINDOWS_PER_OCTAVE // octaves
    is_negative = side % SIDES == 1
    is_wide = side >= SIDES
    checks = tl.where(is_wide, wide_checks, narrow_checks)
    largest = table.largest
    if reach is not None:
        largest = tl.minimum(largest, 1.0 + tl.load(reach).to(tl.float32) * table.per_unit)
    quarter = ((octave + 127) << 23).to(tl.float32, bitcast=True) / WINDOWS_PER_OCTAVE
    start = tl.minimum(quarter * (window + WINDOWS_PER_OCTAVE), largest)
    next_start = quarter * (window + WINDOWS_PER_OCTAVE + 1)
    span = tl.minimum(tl.where(is_wide, 2**WIDE_OCTAVES, 2) * next_start, largest) - start
    nodes = locate_size(table, start + span * node_places(), is_negative)

    has_missed = tl.zeros((NETWORKS, CHECKS), tl.int32)
    for first_check in range(0, checks, CHECKS):
        places = (first_check + tl.arange(0, CHECKS)[None, :]) / (checks - 1.0)
        spots = locate_size(table, start + span * places, is_negative)
        basis = lagrange_basis(tl.trans(places))
        for first_network in range(0, networks, NETWORKS):
            network = tl.minimum(first_network + tl.arange(0, NETWORKS)[:, None], networks - 1)
            first = first_piece_of_network(table, network)
            values = read(table, first, spots)
            at_nodes = read(table, first, nodes)
            # Over the last axis: Triton would turn a sum over the middle one into a TF32 product.
            polynomial = tl.sum(at_nodes[:, None, :] * basis[None, :, :], 2)
            size = tl.minimum(tl.max(tl.abs(at_nodes), 1, keep_dims=True), 1.0)
            allowed = tolerance * tl.maximum(tl.abs(values), 1.0)
            allowed = tl.maximum(allowed, tl.where(is_wide, wide_tolerance * size, 0.0))
            is_met = tl.abs(polynomial - values) <= allowed
            has_missed = tl.where(is_met, has_missed, 1)
    tl.store(rough + tl.program_id(0), tl.max(has_missed).to(tl.int8))
