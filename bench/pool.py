"""Runs fits side by side, where nothing is timed."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch

from tppkernels import models


def _set_up() -> None:
    warnings.simplefilter("ignore", models.Notice)
    torch.set_num_threads(1)  # so that no figure depends on the core count


def one_thread_each() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=_set_up)
