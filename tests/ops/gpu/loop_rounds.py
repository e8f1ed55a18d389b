"""Counts how often each loop of a kernel goes round, in Triton's interpreter."""

import ast
import collections
import contextlib
import sys
from unittest import mock

from triton.runtime import interpreter

_NOTE = "note_loop_rounds"


class _NotingLoops(interpreter.ASTTransformer):
    """Before each loop it notes 0 rounds, and in its body 1. A static range is no loop."""

    def visit_While(self, loop):
        self.generic_visit(loop)

        def note(rounds):
            call = ast.Call(ast.Name(_NOTE, ast.Load()), [ast.Constant(rounds)], [])
            statement = ast.Expr(call)
            for node in ast.walk(statement):
                node.lineno = node.end_lineno = loop.lineno
                node.col_offset = node.end_col_offset = 0
            return statement

        loop.body.insert(0, note(1))
        return [note(0), loop]

    def visit_For(self, loop):
        if "static_range" in ast.unparse(loop.iter):
            return self.generic_visit(loop)
        return self.visit_While(loop)


class Rounds:
    """Of one kernel, over all its programs."""

    def __init__(self):
        self.by_place = collections.Counter()
        self.columns = 0  # of all tiles

    def in_order(self):
        """As the loops stand in the kernel, with every call inlined."""
        return [self.by_place[place] for place in sorted(self.by_place)]


@contextlib.contextmanager
def counting():
    """Gives the `Rounds` by kernel's name. No kernel may have run yet: it would keep its code."""
    kernels = collections.defaultdict(Rounds)

    def note(rounds):
        frame = sys._getframe(1)
        columns = int(frame.f_locals.get("COLUMNS", 0)) if "IS_MASKED" in frame.f_locals else 0
        calls = []
        while frame.f_code.co_name != "run" or "triton/runtime" in frame.f_code.co_filename:
            if _NOTE in frame.f_globals and frame.f_code.co_filename != interpreter.__file__:
                calls.append(frame)
            frame = frame.f_back
        kernel = kernels[calls[-1].f_code.co_name]
        kernel.by_place[tuple(call.f_lineno for call in reversed(calls))] += rounds
        kernel.columns += rounds * columns

    with (
        # The interpreter copies its own globals into those of each kernel.
        mock.patch.object(interpreter, _NOTE, note, create=True),
        mock.patch.object(interpreter.FunctionRewriter, "ast_transformer", _NotingLoops()),
    ):
        yield kernels
