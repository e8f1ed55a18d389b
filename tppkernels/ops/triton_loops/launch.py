"""Launches the loops of forward.py and backward.py with an attention's policy."""

import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import NamedTuple, cast

import torch
import triton
from torch import Tensor

from tppkernels.ops.attention.inputs import QKV, Inputs, Launch, Operands
from tppkernels.ops.runtime import backends, probes
from tppkernels.ops.runtime.backends import FirstUse
from tppkernels.ops.runtime.native import view
from tppkernels.ops.runtime.probes import Trial
from tppkernels.ops.triton_loops import backward, forward, hardware, programs, tuning
from tppkernels.ops.triton_loops.backward import FromOutput, SoftmaxArrays
from tppkernels.ops.triton_loops.programs import Compiled, dense
from tppkernels.ops.triton_loops.segments import Smoothness
from tppkernels.ops.triton_loops.tiles import Dropout, Heads, Problem, Sizes
from tppkernels.ops.triton_loops.times import split_times_of
from tppkernels.ops.triton_loops.tuning import Tile


class Policy(NamedTuple):
    """What makes the shared loops one attention. See forward.py and backward.py."""

    op: str
    functions: ModuleType  # with `terms`, `begin`, `backward` and `finish`
    operands: tuple[object, ...]
    mode: bool
    softmax: bool = True
    kind: str | None = None  # as in `Trial`
    variant: Hashable = None  # what else is compiled into its functions
    smoothness: Smoothness | None = None  # of its table, if tiles may be far
    # Where a backward pass puts the operands' gradients.
    shared_sums: Tensor | None = None  # [slots, pieces, 4], to which all programs add
    query_grads: Sequence[Tensor] = ()  # written by the loop for queries
    key_grads: Sequence[Tensor] = ()

    def for_forward(self) -> dict[str, object]:
        """The arguments that it gives a loop."""
        return {
            "operands": self.operands,
            "TERMS": self.functions.terms,
            "MODE": self.mode,
            "SOFTMAX": self.softmax,
        }

    def for_backward(self) -> dict[str, object]:
        return self.for_forward() | {
            "BEGIN": self.functions.begin,
            "BACKWARD": self.functions.backward,
            "FINISH": self.functions.finish,
        }


def launch(work: Launch[Operands], policy: Policy) -> None:
    if work.grad_out is None:
        _forward(work, policy)
    else:
        _backward(work, work.grad_out, policy)


class Outputs(NamedTuple):
    """All that a loop writes."""

    rows: Tensor  # [B, H, L, D]. Each program has one block of them, in one head
    others: Sequence[Tensor] = ()
    shared_sums: Tensor | None = None  # as in `Policy`


def first_use_of(op: str, problem: Problem, kind: str | None = None) -> FirstUse:
    """The same that `backends.choose` checked, if it chose the back end."""
    q = problem.q.data
    width = backends.width_for(q, problem.v.data)
    return FirstUse.of(op, "triton", Trial(q.device, q.dtype, width=width, kind=kind))


class _Variant(NamedTuple):
    """What decides how many registers a loop needs, and so which tile it takes."""

    loop: str
    first_use: FirstUse  # which has the op and the dtype
    of_policy: Hashable
    mode: bool
    has_far_tiles: bool
    has_dropout: bool
    dim: int
    value_dim: int


class Loop:
    """A kernel with all its arguments but the tile. Running it again gives the same rows."""

    def __init__(
        self,
        kernel: triton.JITFunction,
        first_use: FirstUse,
        outputs: Outputs,
        sizes: Sizes,
        **arguments: object,
    ) -> None:
        self.kernel = kernel
        self.name = kernel.__name__
        self.first_use = first_use
        self.device = outputs.rows.device
        self.outputs = outputs
        self.sizes = sizes
        self.arguments = arguments
        self.has_run = False

    def run(self, tile: Tile) -> Compiled:
        self.has_run = True
        if probes.running_trial() is not None:
            self.poison_outputs()
        batch, heads, length, _ = self.outputs.rows.shape
        segments = {"INNER_COLUMNS": tile.inner_columns} if tile.inner_columns else {}
        return programs.run(
            self.kernel,
            batch * heads * math.ceil(length / tile.rows),
            self.device,
            ROWS=tile.rows,
            COLUMNS=tile.columns,
            num_warps=tile.warps,
            num_stages=tile.stages,
            **hardware.of(self.device).compiler_options(tile.registers),
            **self.sizes._asdict(),
            **self.arguments,
            **segments,
        )

    def results_on(self, tile: Tile) -> list[Tensor]:
        rows, others, shared_sums = self.outputs
        self.poison_outputs()
        if shared_sums is not None:
            shared_sums.zero_()
        self.run(tile)
        results = [output.clone() for output in (rows, *others)]
        # With far tiles, the tile also decides which of a table's coefficients a term goes to.
        if shared_sums is not None and self.arguments.get("smoothness") is None:
            results.append(shared_sums.sum(0))  # the tile decides which slot a term goes to
        return results

    def poison_outputs(self) -> None:
        for output in (self.outputs.rows, *self.outputs.others):
            probes.poison(output)

    def best_tile(self, policy: Policy, ladder: Sequence[Tile], columns: int) -> Tile:
        """For rows that go over up to so many `columns`. It may run the kernel."""
        problem = cast(Problem, self.arguments["problem"])
        variant = _Variant(
            loop=self.name,
            first_use=self.first_use,
            of_policy=policy.variant,
            mode=policy.mode,
            has_far_tiles=policy.smoothness is not None,
            has_dropout=problem.dropout.seed is not None,
            dim=problem.q.dim.value,
            value_dim=problem.v.dim.value,
        )
        pairs = self.outputs.rows.shape[:3].numel() * columns
        return tuning.choose(ladder, self, variant, pairs)


class _KeysLoop(Loop):
    """The backward loop for keys, which reads the `Softmax` and the viewers of that for queries."""

    def __init__(
        self,
        first_use: FirstUse,
        outputs: Outputs,
        sizes: Sizes,
        run_for_queries: Callable[[], object],
        **arguments: object,
    ) -> None:
        super().__init__(backward.backward_for_keys, first_use, outputs, sizes, **arguments)
        self.run_for_queries = run_for_queries

    def results_on(self, tile: Tile) -> list[Tensor]:
        self.run_for_queries()
        return super().results_on(tile)


def heads_of(name: str, tensor: Tensor, like: Tensor, *shape: int) -> Heads:
    """Checked to be [B, *shape], with the B, dtype and device of `like`."""
    view(name, tensor, like.dtype, like.shape[0], *shape, device=like.device.type)
    batch_stride, head_stride, row_stride, _ = tensor.stride()
    dim = shape[-1]
    next_power_of_two = 1 << (dim - 1).bit_length()  # Triton's own function is slow to call
    width = programs.constant(max(next_power_of_two, backends.WIDTHS[0]))
    return Heads(tensor, batch_stride, head_stride, row_stride, programs.constant(dim), width)


def sizes_of(q: Tensor, v: Tensor) -> Sizes:
    _, heads, queries, _ = q.shape
    _, key_heads, keys, _ = v.shape
    if heads % key_heads:
        raise ValueError(f"v has {key_heads} heads, which must divide q's {heads} heads")
    return Sizes(heads, group=heads // key_heads, query_count=queries, key_count=keys)


def _problem(work: Launch[Operands]) -> Problem:
    inputs = work.inputs
    q = inputs.q
    batch, heads, queries, dim = q.shape
    _, key_heads, keys, value_dim = inputs.v.shape
    split = split_times_of(work)
    p = inputs.dropout_p
    seed = None if inputs.seed is None else dense("seed", inputs.seed, q, torch.int64)
    return Problem(
        q=heads_of("q", q, q, heads, queries, dim),
        k=heads_of("k", inputs.k, q, key_heads, keys, dim),
        v=heads_of("v", inputs.v, q, key_heads, keys, value_dim),
        query_times=split.of_queries,
        key_times=split.of_keys,
        ranges=dense("ranges", inputs.ranges, q, torch.int32, batch, queries, 2),
        scale=inputs.scale,
        dropout=Dropout(seed, threshold=int(p * 2**24), gain=1 / (1 - p) if p < 1 else 0.0),
        has_tf32=programs.constant(hardware.of(q.device).has_tf32),
    )


def _like_out(name: str, tensor: Tensor, inputs: Inputs) -> Heads:
    return heads_of(name, tensor, inputs.q, *inputs.q.shape[1:3], inputs.v.shape[3])


def _log_normalizer(work: Launch[Operands]) -> Tensor:
    q = work.inputs.q
    return dense("log_normalizer", work.log_normalizer, q, torch.float32, *q.shape[:3])


def _forward(work: Launch[Operands], policy: Policy) -> None:
    inputs = work.inputs
    sizes = sizes_of(inputs.q, inputs.v)
    out = _like_out("out", work.out, inputs)
    problem = _problem(work)
    log_normalizer = _log_normalizer(work)
    loop = Loop(
        forward.forward,
        first_use_of(policy.op, problem, policy.kind),
        Outputs(out.data, [log_normalizer]),
        sizes,
        problem=problem,
        smoothness=policy.smoothness,
        out=out,
        log_normalizer=log_normalizer,
        **policy.for_forward(),
    )
    ladder = tuning.forward_ladder(inputs.q, inputs.v)
    loop.run(loop.best_tile(policy, ladder, sizes.key_count))


def _backward(work: Launch[Operands], grad_out: Tensor, policy: Policy) -> None:
    inputs = work.inputs
    q = inputs.q
    problem = _problem(work)
    sizes = sizes_of(q, inputs.v)
    log_normalizer = _log_normalizer(work)
    output = FromOutput(
        _like_out("out", work.out, inputs),
        _like_out("grad_out", grad_out, inputs),
        SoftmaxArrays(log_normalizer, for_keys=log_normalizer.new_empty(*log_normalizer.shape, 2)),
    )
    total_q, total_k, total_v = work.grads[:QKV]
    grad_q = heads_of("grad_q", total_q, q, *q.shape[1:])
    grad_k = _for_each_query_head("grad_k", total_k, q, inputs.k)
    grad_v = _for_each_query_head("grad_v", total_v, q, inputs.v)
    first_use = first_use_of(policy.op, problem, policy.kind)
    viewers = _empty_viewers(q, sizes)
    _fill_with_zeros(viewers, policy.shared_sums)
    shared = {
        "problem": problem,
        "smoothness": policy.smoothness,
        "output": output,
        "viewers": viewers,
        **policy.for_backward(),
    }
    ladder = tuning.backward_ladder(q, inputs.v)

    queries_loop = Loop(
        backward.backward_for_queries,
        first_use,
        Outputs(grad_q.data, [output.softmax.for_keys, *policy.query_grads], policy.shared_sums),
        sizes,
        grad_q=grad_q,
        **shared,
    )
    queries_tile = queries_loop.best_tile(policy, ladder, sizes.key_count)
    keys_loop = _KeysLoop(
        first_use,
        Outputs(grad_k.data, [grad_v.data, *policy.key_grads], policy.shared_sums),
        sizes,
        run_for_queries=lambda: queries_loop.run(queries_tile),
        grad_k=grad_k,
        grad_v=grad_v,
        **shared,
    )
    keys_tile = keys_loop.best_tile(policy, tuning.for_keys(ladder), sizes.query_count)
    if policy.shared_sums is not None and (queries_loop.has_run or keys_loop.has_run):
        policy.shared_sums.zero_()  # every trial of a tile has added to them
    queries_loop.run(queries_tile)
    keys_loop.run(keys_tile)
    if sizes.group > 1:
        _sum_over_groups(grad_k, into=total_k)
        _sum_over_groups(grad_v, into=total_v)


def _for_each_query_head(name: str, grad: Tensor, q: Tensor, k_or_v: Tensor) -> Heads:
    """Query heads that share a key head write apart, and are summed afterwards."""
    batch, heads, _, _ = q.shape
    if k_or_v.shape[1] != heads:
        grad = grad.new_empty(batch, heads, *k_or_v.shape[2:])
    return heads_of(name, grad, q, heads, *k_or_v.shape[2:])


def _sum_over_groups(grad: Heads, into: Tensor) -> None:
    """From a gradient for each query head to one for each key head."""
    torch.sum(grad.data.unflatten(1, (into.shape[1], -1)), 2, out=into)


def _empty_viewers(q: Tensor, sizes: Sizes) -> Tensor:
    entries = math.ceil(sizes.key_count / backward.KEYS_PER_ENTRY.value)
    return q.new_empty(len(q), entries, backward.VIEWER_FIELDS.value, dtype=torch.int32)


def _fill_with_zeros(*tensors: Tensor | None) -> None:
    """In one launch, which takes tensors of one dtype."""
    torch._foreach_zero_([x.view(torch.int32) for x in tensors if x is not None])
