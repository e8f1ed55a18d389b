"""The arguments of the Triton loops, and the moves between tensors and tiles.

b is a sequence, h a query head, i the first of a block of queries, and j of keys. The events that a
program owns lie along a tile's rows, and those that it goes over along the columns.

Triton 3.6 loses the constants of a nested tuple inside a loop, if a tensor or a number stands beside
that tuple. So an argument that holds tuples either holds nothing else, as `FromOutput` does, or ends
in a constant, as `Problem` does, which makes Triton work out its types again. An integer that is 1
is a constant too, so a nested tuple that may hold one also ends in a constant.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

LOG2_E = tl.constexpr(1.4426950408889634)
LARGEST_TIME = tl.constexpr(1e38)  # the difference of two such is still a float32
# Wide float32 rows, with their TF32 parts, do not fit in the registers. They go in parts of:
FLOAT32_CHANNELS = tl.constexpr(32)
PROGRAMS_PER_BATCH = tl.constexpr(1024)  # a few times as many as a large GPU runs at once


class Heads(NamedTuple):
    """A tensor [B, H, L, D] with dense rows."""

    data: Tensor
    batch_stride: int
    head_stride: int
    row_stride: int
    dim: tl.constexpr
    width: tl.constexpr  # of its tiles: `dim`, padded for the tensor cores


class Sizes(NamedTuple):
    """A kernel takes these one by one. In a tuple, a length that 16 divides would compile anew."""

    heads: int
    group: int  # how many query heads share a key head
    query_count: int
    key_count: int


class Dropout(NamedTuple):
    seed: Tensor | None  # None without dropout
    threshold: int  # a pair is kept if its 24 random bits reach this
    gain: float


class Types(NamedTuple):
    of_queries: Tensor | None  # [B, Lq]
    of_keys: Tensor  # [B, Lk]


class Problem(NamedTuple):
    """What every loop reads. The decoding kernel finds the times and ranges of its own queries."""

    q: Heads
    k: Heads
    v: Heads
    query_times: Tensor | None  # [B, Lq, 2] float32, from `split_times`
    key_times: Tensor  # [B, Lk, 2]
    ranges: Tensor | None  # [B, Lq, 2] int32
    scale: float
    dropout: Dropout
    has_tf32: tl.constexpr


class Events(NamedTuple):
    """A block of neighbouring queries or keys, as a column or as a row of a tile."""

    start: tl.tensor  # the place of the first among all events of the batch
    offset: tl.tensor  # of each from the first; apart from `start`, it costs no instruction
    index: tl.tensor  # along the sequence
    is_real: tl.tensor  # whether there is anything to read


class Rows(NamedTuple):
    """Where a block of neighbouring events lies in one head of a tensor."""

    first: tl.tensor  # pointer
    stride: tl.tensor
    is_real: tl.tensor  # [block, 1]
    channel: tl.tensor  # [1, width]
    dim: tl.tensor


class Time(NamedTuple):
    """A float64 as the sum of two float32s, since most GPUs run float64 at 1/64 of the speed."""

    high: tl.tensor
    low: tl.tensor


class Pairs(NamedTuple):
    """One tile, as a policy is given it."""

    h: tl.tensor
    queries: Events
    keys: Events
    sees: tl.tensor  # whether the query sees the key
    lag: tl.tensor  # finite, even where it does not
    x: tl.tensor  # scale q.k
    far: object  # a far tile's `segments.Expansion`, or None


class Terms(NamedTuple):
    """What a policy makes of each pair of a tile. forward.py has the formula."""

    score: tl.tensor
    weight: tl.tensor  # of the value, in the result
    mass: tl.tensor  # of the pair, in the normaliser


@triton.jit
def block_of_program(heads, length, BLOCK: tl.constexpr, ARE_KEYS: tl.constexpr = False):
    """This program's sequence, head and first event.

    Under a causal mask, late queries and early keys take longest. They go first, so that no long
    program runs alone at the end. Heads go in batches, whose keys stay in the cache.
    """
    blocks = tl.cdiv(length, BLOCK)
    batch_size = tl.cdiv(PROGRAMS_PER_BATCH, blocks)
    from_end = tl.num_programs(0) - 1 - tl.program_id(0)
    first_row = from_end // (batch_size * blocks) * batch_size
    rows = tl.minimum(batch_size, tl.num_programs(0) // blocks - first_row)
    place = from_end - first_row * blocks
    row = first_row + place % rows
    block = blocks - 1 - place // rows if ARE_KEYS else place // rows
    return (row // heads).to(tl.int64), row % heads, block * BLOCK


@triton.jit
def events_at(b, length, start, is_real, AXIS: tl.constexpr):
    """The events of sequence b from `start` on, laid along that axis of a tile."""
    offset = tl.expand_dims(tl.arange(0, is_real.shape[0]), 1 - AXIS)
    return Events(b * length + start, offset, start + offset, tl.expand_dims(is_real, 1 - AXIS))


@triton.jit
def entries(array, events, size=1):
    """Pointers into an array [B, L, size], to the first entry of each event."""
    return array + events.start * size + events.offset * size


@triton.jit
def rows_at(tensor, b, h, start, is_real):
    head = tensor.data + b * tensor.batch_stride + h.to(tl.int64) * tensor.head_stride
    first = head + tl.cast(start, tl.int64) * tensor.row_stride
    channel = tl.arange(0, tensor.width)[None, :]
    return Rows(first, tensor.row_stride, is_real[:, None], channel, tensor.dim)


@triton.jit
def _channels(rows, start, channel):
    """The pointers and the mask of the channels `start + channel` of the rows."""
    row = tl.arange(0, rows.is_real.shape[0]).to(tl.int64)[:, None]
    mask = rows.is_real & (channel < rows.dim - start)
    return rows.first + start + (row * rows.stride + channel), mask


@triton.jit
def _load_channels(rows, start, channel):
    pointers, mask = _channels(rows, start, channel)
    return tl.load(pointers, mask, other=0.0)


@triton.jit
def load(rows):
    """[block, width]. Rows that are not real read as 0, since padding may hold NaN."""
    return _load_channels(rows, 0, rows.channel)


@triton.jit
def store(rows, values):
    pointers, mask = _channels(rows, 0, rows.channel)
    tl.store(pointers, values.to(pointers.dtype.element_ty), mask)


@triton.jit
def _load_two_words(array, start, offset, is_real):
    """Both halves of the entries of a 32-bit array [n, 2], in one load."""
    bits = tl.load(array.to(tl.pointer_type(tl.int64)) + start + offset, is_real, other=0)
    return bits.to(tl.int32), (bits >> 32).to(tl.int32)


@triton.jit
def load_ranges(ranges, sizes, b, start, offset):
    """For the queries `start + offset`: the first key that each sees, and the one after its last.

    Without keys they are Lk and 0.
    """
    is_real = offset < sizes.query_count - start
    first, end = _load_two_words(ranges, b * sizes.query_count + start, offset, is_real)
    first = tl.maximum(first, 0)
    end = tl.minimum(end, sizes.key_count)
    sees_any = first < end
    return tl.where(sees_any, first, sizes.key_count), tl.where(sees_any, end, 0)


@triton.jit
def all_of(BLOCK: tl.constexpr):
    """A mask that costs no instruction."""
    return tl.full((BLOCK,), True, tl.int1)


@triton.jit
def before(end, start, BLOCK: tl.constexpr):
    """Which of a block's events lie before `end`."""
    return tl.arange(0, BLOCK) < end - start


@triton.jit
def split_time(time):
    time = tl.minimum(tl.maximum(time, -LARGEST_TIME), LARGEST_TIME)
    high = time.to(tl.float32)
    return Time(high, (time - high.to(tl.float64)).to(tl.float32))


@triton.jit
def load_two_floats(array, events):
    """From an array [B, L, 2]. Events that are not real read as 0."""
    first, second = _load_two_words(array, events.start, events.offset, events.is_real)
    return first.to(tl.float32, bitcast=True), second.to(tl.float32, bitcast=True)


@triton.jit
def load_time(times, events):
    high, low = load_two_floats(times, events)
    return Time(high, low)


@triton.jit
def load_types(types, events):
    return tl.load(entries(types, events), events.is_real, other=0)


@triton.jit
def lag_between(query, key):
    """The high parts of near times cancel exactly, so a short lag keeps its precision."""
    return (query.high - key.high) + (query.low - key.low)


@triton.jit
def round_to_tf32(x):
    bits = x.to(tl.int32, bitcast=True)
    return ((bits + 0x1000) & -0x2000).to(tl.float32, bitcast=True)


@triton.jit
def dot(a, b, HAS_TF32: tl.constexpr):
    """a @ b in the dtype of b, summed in float32."""
    if a.shape[0] == 1:  # a tensor core would work on 16 rows
        product = tl.sum(tl.trans(a).to(tl.float32) * b.to(tl.float32), 0, keep_dims=True)
    elif b.dtype == tl.float32 and HAS_TF32:
        # Three TF32 products give float32's accuracy. Triton's own "tf32x3" takes longer, as it
        # also handles infinities.
        a_high = round_to_tf32(a)
        b_high = round_to_tf32(b)
        product = tl.dot(a - a_high, b_high, input_precision="tf32")
        product = tl.dot(a_high, b - b_high, product, input_precision="tf32")
        product = tl.dot(a_high, b_high, product, input_precision="tf32")
    else:
        product = tl.dot(a.to(b.dtype), b, input_precision="ieee")
    return product


@triton.jit
def products(rows, loaded, others, HAS_TF32: tl.constexpr):
    """The dot product of each of the `rows` with each of the `others`. `loaded` is `load(rows)`."""
    IS_WIDE: tl.constexpr = loaded.shape[1] > 2 * FLOAT32_CHANNELS
    if loaded.dtype == tl.float32 and loaded.shape[0] > 1 and IS_WIDE:
        total = tl.zeros((loaded.shape[0], others.is_real.shape[0]), tl.float32)
        channel = tl.arange(0, FLOAT32_CHANNELS)[None, :]
        for start in range(0, rows.dim, FLOAT32_CHANNELS):
            row_part = _load_channels(rows, start, channel)
            other_part = _load_channels(others, start, channel)
            total += dot(row_part, tl.trans(other_part), HAS_TF32)
    else:
        total = dot(loaded, tl.trans(load(others)), HAS_TF32)
    return total


@triton.jit
def exp(x):
    """`tl.exp` spends three more instructions on results too small to count."""
    return tl.exp2(x * LOG2_E)


@triton.jit
def _mix(x):
    x = (x ^ (x >> 16)) * tl.full((), 0x7FEB352D, tl.uint32)
    x = (x ^ (x >> 15)) * tl.full((), 0x846CA68B, tl.uint32)
    return x ^ (x >> 16)


@triton.jit
def drop(values, dropout, sizes, b, pairs):
    """Applies the mask of dropout.py."""
    if dropout.seed is not None:
        head = (b * sizes.heads + pairs.h).to(tl.uint32)
        head_hash = _mix(tl.load(dropout.seed).to(tl.uint32) + _mix(head))
        query_hash = _mix(head_hash + pairs.queries.index.to(tl.uint32))
        key_hash = pairs.keys.index.to(tl.uint32) * tl.full((), 0x9E3779B9, tl.uint32)
        bits = _mix(query_hash ^ key_hash) >> 8
        values = tl.where(bits.to(tl.int32) >= dropout.threshold, values * dropout.gain, 0.0)
    return values
