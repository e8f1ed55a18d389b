"""Launches the decoding kernel."""

import importlib
import math
from typing import Generic

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Operands
from tppkernels.ops.decoding import triton_kernel
from tppkernels.ops.decoding.state import MarkedKeys, NewEvents, State
from tppkernels.ops.triton_loops import hardware, programs, tuning
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops.tiles import Dropout, Problem
from tppkernels.ops.triton_loops.times import in_two_floats


class Stepper(Generic[Operands]):
    """Takes the steps of one `State`."""

    def __init__(self, state: State[Operands]) -> None:
        self.state = state
        self.attention = importlib.import_module(f"tppkernels.ops.{state.rule.variant.name}.triton")
        history = state.history
        batch, _, length, _ = history.k.shape
        self.times = programs.dense("times", history.times, history.k, torch.float64, batch, length)
        self.split_times = in_two_floats(self.times, self.times)

    def _checked(self, keys: MarkedKeys, q: Tensor, length: int) -> triton_kernel.KeyArrays:
        batch, _, _, dim = q.shape
        history = self.state.history
        _, key_heads, _, value_dim = history.v.shape
        marks = history.marks
        return triton_kernel.KeyArrays(
            k=loops.heads_of("k", keys.k, q, key_heads, length, dim),
            v=loops.heads_of("v", keys.v, q, key_heads, length, value_dim),
            times=programs.dense("times", keys.times, q, torch.float64, batch, length),
            marks=programs.dense(
                "marks", keys.marks, q, marks.dtype, batch, length, *marks.shape[2:]
            ),
            mark_size=programs.constant(math.prod(marks.shape[2:])),
        )

    def _policy(self, step: NewEvents, keys: MarkedKeys) -> loops.Policy:
        operands = self.state.rule.operands(step.new.marks, keys.marks)
        return self.attention.policy(operands, step.q, keys.k)

    def _problem(self, q: Tensor, history: triton_kernel.KeyArrays) -> Problem:
        _, heads, samples, dim = q.shape
        return Problem(
            q=loops.heads_of("q", q, q, heads, samples, dim),
            k=history.k,
            v=history.v,
            query_times=None,
            key_times=self.split_times,
            ranges=None,
            scale=dim**-0.5,
            dropout=Dropout(seed=None, threshold=0, gain=1.0),
            has_tf32=programs.constant(hardware.of(q.device).has_tf32),
        )

    def _progress(self, step: NewEvents, steps: int) -> triton_kernel.Progress:
        q = step.q
        return triton_kernel.Progress(
            history_times=self.times,
            lengths=programs.dense("lengths", self.state.lengths, q, torch.int64, q.shape[0]),
            number=programs.dense("number", step.number, q, torch.int64),
            steps=steps,
            window=self.state.window,
        )

    def __call__(self, step: NewEvents) -> Tensor:
        state = self.state
        q = step.q
        batch, heads, samples, _ = q.shape
        sizes = loops.sizes_of(q, state.history.v)
        steps = state.drawn.times.shape[1] // samples
        history = self._checked(state.history, q, sizes.key_count)
        value_dim = state.history.v.shape[3]
        out = q.new_empty(batch, samples, heads, value_dim).transpose(1, 2)
        out_heads = loops.heads_of("out", out, q, heads, samples, value_dim)
        problem = self._problem(q, history)
        policy = self._policy(step, state.history)
        loop = loops.Loop(
            triton_kernel.decode,
            loops.first_use_of("decoding", problem, state.rule.kind),
            loops.Outputs(out),
            sizes,
            problem=problem,
            progress=self._progress(step, steps),
            new=self._checked(step.new, q, samples),
            drawn=self._checked(state.drawn, q, steps * samples),
            drawn_operands=self._policy(step, state.drawn).operands,
            out=out_heads,
            **policy.for_forward(),
        )
        ladder = tuning.masked_forward_ladder(q, state.history.v)
        loop.run(loop.best_tile(policy, ladder, sizes.key_count))
        return out
