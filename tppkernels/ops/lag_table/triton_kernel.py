"""Fits cubic pieces to the networks of lag kernels, in Triton. reference.py is the specification.

A network is that of one kernel, head and type. Lags lie along a tile's rows, and the units of a
layer along its columns. As in the reference, the networks run in float32 and the fit in float64.

`weights` and `biases` hold, for each kernel, a tuple with a tensor [H, K, ...] for each layer. No
size is compiled in but their lengths and `UNITS`, the padded width.
"""

from typing import NamedTuple

import triton
import triton.language as tl

NODES = tl.constexpr(5)  # of a piece: the rows of `reference.FIT`, which has as many columns
MIDDLE = tl.constexpr(2)  # the node that checks the fit, and has no part in it
POWERS = tl.constexpr(4)  # of a cubic
LAST_PIECE = tl.constexpr(2**31 - 1)  # see `_ranked`
ANY_VALUE = ["networks", "width", "pieces", "pieces_per_side", "octave_bits", "log_lag"]


class Network(NamedTuple):
    """Where one network's parameters lie in the tensors of its kernel."""

    index: tl.tensor  # among the heads and types
    width: tl.tensor
    unit: tl.tensor  # [UNITS]


@triton.jit
def _of_kernel(tensors, kernel):
    """`tensors[kernel]`. Triton indexes a tuple by constants alone."""
    chosen = ()
    for layer in tl.static_range(len(tensors[0])):
        pointer = tensors[0][layer]
        for other in tl.static_range(1, len(tensors)):
            pointer = tl.where(kernel == other, tensors[other][layer], pointer)
        chosen += (pointer,)
    return chosen


@triton.jit
def _vector_in(tensor, network):
    """The pointers and the mask of a network's number for each unit."""
    return tensor + network.index * network.width + network.unit, network.unit < network.width


@triton.jit
def _matrix_in(tensor, network):
    """The pointers and the mask of a network's weights [out, in] between two hidden layers."""
    row = network.unit[:, None]
    column = network.unit[None, :]
    pointers = tensor + (network.index * network.width + row) * network.width + column
    return pointers, (row < network.width) & (column < network.width)


@triton.jit
def _load_row(tensor, network):
    pointers, mask = _vector_in(tensor, network)
    return tl.load(pointers, mask, other=0.0)[None, :]


@triton.jit
def _load_matrix(tensor, network):
    pointers, mask = _matrix_in(tensor, network)
    return tl.load(pointers, mask, other=0.0)


@triton.jit
def _store_vector(tensor, network, values):
    pointers, mask = _vector_in(tensor, network)
    tl.store(pointers, values, mask)


@triton.jit
def _log1p(x):
    """Of a float64 that is not negative, to a float32's precision."""
    return tl.where(x < 1e-5, x - x * x / 2, tl.log(1 + x))


@triton.jit
def _input_at(piece, node, pieces_per_side, unit, octave_bits, log_lag):
    """What a network is fed at these nodes: `knots.nodes`, and perhaps their `signed_log`."""
    is_negative = piece >= pieces_per_side
    piece = tl.where(is_negative, piece - pieces_per_side, piece)
    octave = piece >> octave_bits
    quarters = 4 * (piece - (octave << octave_bits)) + node
    octave_start = ((octave.to(tl.int64) + 1023) << 52).to(tl.float64, bitcast=True)  # 2^octave
    x = octave_start * (1 + quarters.to(tl.float64) / (4 << octave_bits).to(tl.float64))
    size = ((x - 1) * unit).to(tl.float32)
    size = tl.where(log_lag != 0, _log1p(size.to(tl.float64)).to(tl.float32), size)
    return tl.where(is_negative, -size, size)


@triton.jit
def _normal_cdf(x):
    return 0.5 + 0.5 * tl.erf(x * 0.7071067811865476)


@triton.jit
def _gelu(x):
    return x * _normal_cdf(x)


@triton.jit
def _gelu_slope(x):
    return _normal_cdf(x) + x * 0.3989422804014327 * tl.exp(-0.5 * x * x)


@triton.jit
def _product(a, b):
    """Never rounded to TF32: the cubics are made of small differences between values."""
    return tl.dot(a, b, input_precision="ieee")


@triton.jit
def _preactivations(x, weights, biases, network):
    """From inputs [rows] to a tile for each hidden layer, before its GELU. Padded units get 0."""
    tile = x[:, None] * _load_row(weights[0], network) + _load_row(biases[0], network)
    tiles = (tile,)
    for layer in tl.static_range(1, len(weights) - 1):
        tile = _product(_gelu(tile), tl.trans(_load_matrix(weights[layer], network)))
        tile += _load_row(biases[layer], network)
        tiles += (tile,)
    return tiles


@triton.jit
def _values(x, weights, biases, network):
    hidden = _gelu(_preactivations(x, weights, biases, network)[-1])
    total = tl.sum(hidden * _load_row(weights[-1], network), 1)
    return total + tl.load(biases[-1] + network.index)


@triton.jit
def _ranked(error, piece):
    """Integers that order as the errors do, with NaN on top and ties going to the first piece.

    So the largest is the same in whatever order the programs run.
    """
    bits = error.to(tl.float32).to(tl.int32, bitcast=True) & 0x7FFFFFFF
    return (bits.to(tl.int64) << 32) | (-piece + LAST_PIECE).to(tl.int64)


@triton.jit(do_not_specialize=ANY_VALUE)
def fit_table(
    weights,
    biases,
    fit_matrix,
    table,
    worst,
    networks,
    width,
    pieces,
    pieces_per_side,
    unit: tl.float64,
    octave_bits,
    log_lag,
    UNITS: tl.constexpr,
    PIECES: tl.constexpr,
):
    """A program fits a block of one network's pieces, and raises `worst` to their worst error."""
    blocks = tl.cdiv(pieces, PIECES)
    row = tl.program_id(0) // blocks  # of the table
    own_weights = _of_kernel(weights, row // networks)
    own_biases = _of_kernel(biases, row // networks)
    network = Network((row % networks).to(tl.int64), width, tl.arange(0, UNITS))
    place = tl.program_id(0) % blocks * PIECES + tl.arange(0, PIECES)
    piece = tl.minimum(place, pieces - 1)  # phi may overflow past the last
    power = tl.arange(0, POWERS)[None, :]

    coefficients = tl.zeros((PIECES, POWERS), tl.float64)
    miss = tl.zeros((PIECES,), tl.float64)
    middle = tl.zeros((PIECES,), tl.float64)
    for node in range(NODES):
        x = _input_at(piece, node, pieces_per_side, unit, octave_bits, log_lag)
        value = _values(x, own_weights, own_biases, network).to(tl.float64)
        coefficients += value[:, None] * tl.load(fit_matrix + node * NODES + power)
        miss += value * tl.load(fit_matrix + node * NODES + POWERS)
        middle = tl.where(node == MIDDLE, value, middle)

    pointers = table + (row.to(tl.int64) * pieces + place[:, None]) * POWERS + power
    tl.store(pointers, coefficients.to(tl.float32), place[:, None] < pieces)
    error = miss / tl.maximum(tl.abs(middle), 1.0)
    tl.atomic_max(worst, tl.max(_ranked(error, piece), 0), sem="relaxed")


@triton.jit
def _gradients(x, grad_value, weights, biases, network):
    """What these rows add to the gradients of each layer's weights, and of its biases."""
    tiles = _preactivations(x, weights, biases, network)
    of_weights = (tl.sum(grad_value[:, None] * _gelu(tiles[-1]), 0),)
    of_biases = (tl.sum(grad_value, 0),)
    grad_hidden = grad_value[:, None] * _load_row(weights[-1], network)
    for layer in tl.static_range(len(tiles) - 1, 0, -1):
        grad_tile = grad_hidden * _gelu_slope(tiles[layer])
        of_weights += (_product(tl.trans(grad_tile), _gelu(tiles[layer - 1])),)
        of_biases += (tl.sum(grad_tile, 0),)
        grad_hidden = _product(grad_tile, _load_matrix(weights[layer], network))
    grad_tile = grad_hidden * _gelu_slope(tiles[0])
    of_weights += (tl.sum(grad_tile * x[:, None], 0),)
    of_biases += (tl.sum(grad_tile, 0),)
    return _reversed(of_weights), _reversed(of_biases)


@triton.jit
def _reversed(tiles):
    result = ()
    for n in tl.static_range(len(tiles) - 1, -1, -1):
        result += (tiles[n],)
    return result


@triton.jit
def _added(totals, terms):
    result = ()
    for n in tl.static_range(len(totals)):
        result += (totals[n] + terms[n],)
    return result


@triton.jit
def _zero_gradients(weights, network):
    """In the shapes of `_gradients`."""
    vector = tl.zeros(network.unit.shape, tl.float32)
    of_weights = (vector,)
    of_biases = (vector,)
    for _ in tl.static_range(1, len(weights) - 1):
        of_weights += (vector[:, None] + vector[None, :],)
        of_biases += (vector,)
    of_weights += (vector,)
    of_biases += (tl.zeros((), tl.float32),)
    return of_weights, of_biases


@triton.jit
def _store_gradients(weights, biases, network, of_weights, of_biases):
    _store_vector(weights[0], network, of_weights[0])
    _store_vector(biases[0], network, of_biases[0])
    for layer in tl.static_range(1, len(weights) - 1):
        pointers, mask = _matrix_in(weights[layer], network)
        tl.store(pointers, of_weights[layer], mask)
        _store_vector(biases[layer], network, of_biases[layer])
    _store_vector(weights[-1], network, of_weights[-1])
    tl.store(biases[-1] + network.index, of_biases[-1])


@triton.jit(do_not_specialize=ANY_VALUE)
def fit_table_backward(
    weights,
    biases,
    fit_matrix,
    grad_table,
    grad_weights,
    grad_biases,
    networks,
    width,
    pieces,
    pieces_per_side,
    unit: tl.float64,
    octave_bits,
    log_lag,
    UNITS: tl.constexpr,
    PIECES: tl.constexpr,
):
    """A program goes over all of one network's pieces, so its sums have a fixed order."""
    row = tl.program_id(0)  # of the table
    kernel = row // networks
    own_weights = _of_kernel(weights, kernel)
    own_biases = _of_kernel(biases, kernel)
    network = Network((row % networks).to(tl.int64), width, tl.arange(0, UNITS))
    # A tile has a row for each node that a cubic passes through.
    slot = tl.arange(0, PIECES * POWERS)
    node = slot % POWERS + (slot % POWERS >= MIDDLE).to(tl.int32)
    power = tl.arange(0, POWERS)[None, :]
    to_coefficients = tl.load(fit_matrix + node[:, None] * NODES + power)

    of_weights, of_biases = _zero_gradients(own_weights, network)
    for start in range(0, pieces, PIECES):
        place = start + slot // POWERS
        pointers = grad_table + (row.to(tl.int64) * pieces + place[:, None]) * POWERS + power
        grad = tl.load(pointers, place[:, None] < pieces, other=0.0)
        grad_value = tl.sum(grad.to(tl.float64) * to_coefficients, 1).to(tl.float32)
        piece = tl.minimum(place, pieces - 1)  # phi may overflow past the last
        x = _input_at(piece, node, pieces_per_side, unit, octave_bits, log_lag)
        weight_terms, bias_terms = _gradients(x, grad_value, own_weights, own_biases, network)
        of_weights = _added(of_weights, weight_terms)
        of_biases = _added(of_biases, bias_terms)

    own_grad_weights = _of_kernel(grad_weights, kernel)
    own_grad_biases = _of_kernel(grad_biases, kernel)
    _store_gradients(own_grad_weights, own_grad_biases, network, of_weights, of_biases)
