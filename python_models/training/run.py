"""The run folder. docs/runs.md describes its format."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd
import safetensors
import safetensors.numpy
import safetensors.torch
import torch
from pydantic import Field
from torch import Tensor

from python_models import files
from python_models.clock.ageing import NO_AGEING, Ageing
from python_models.clock.calendar import NO_CALENDAR, Calendar
from python_models.clock.ticks import Tick
from python_models.data.fingerprint import Fingerprint
from python_models.data.formats.source import exists
from python_models.data.options import FILE_OPTIONS, HeldTable
from python_models.errors import InputError, notify
from python_models.global_state import borrowed_random_numbers, torch_defaults
from python_models.model import Model
from python_models.pace.learned import NOTHING_SHARED, LearnedPace, SharedPace
from python_models.registry import model_class
from python_models.settings import Record, parse
from python_models.training import folders, memory
from python_models.training.folders import CHECKPOINT, MANIFEST, WEIGHTS
from python_models.training.record import History, ModelCounts, StoredRecord, TrainingRecord

FORMAT = 3
SEEN = "seen"  # the prefix of the tensors that store a `Fingerprint`


class DataRecord(Record):
    """Where the data came from, how it was read, and the names that forecasts go back to."""

    source: str | None  # None for data that was passed in memory
    options: dict[str, Any]
    hash: str
    vocabulary: dict[str, Any]  # type names and the time unit, or the columns of a series
    tick: Tick | None = None
    calendar: Calendar = NO_CALENDAR
    ageing: Ageing = NO_AGEING
    shared_pace: SharedPace = NOTHING_SHARED
    end: float | None = None  # of observation, in the data's unit
    span: float | None = None  # from the first event to that end, or else to the last event
    noted: list[str] = Field(default_factory=list)  # the topics of the routine notes that fit told
    sizes: dict[str, int] = Field(default_factory=dict)  # such as how many sequences it has
    home: str | None = None  # where the run's folder was, for data that moves along with it

    @property
    def pace(self) -> LearnedPace:
        return LearnedPace(self.calendar, self.ageing, self.shared_pace)


class Manifest(Record):
    """The content of run.json: all that is needed to build the model, and to read its data."""

    format: int = FORMAT
    version: str
    model: str
    seed: int
    settings: dict[str, Any]
    statistics: dict[str, Any]
    data: DataRecord
    continued: bool = False  # it began with the weights of another run
    final: bool = False  # it was trained again on all of its data, once validation had chosen

    def with_data(self, **changes: object) -> Self:
        return self.model_copy(update={"data": self.data.model_copy(update=changes)})

    def placed_in(self, folder: Path) -> Self:
        names_files = self.data.source or self.data.options.keys() & set(FILE_OPTIONS)
        home = os.path.abspath(folder) if names_files else None
        return self.with_data(home=home)

    def moved_to(self, folder: Path) -> Self:
        """Finds data that has moved along with the run, at the same path relative to its folder."""
        home = self.data.home

        def followed(path: str | None) -> str | None:
            if home is None or path is None or exists(path):
                return path
            moved = os.path.abspath(folder / os.path.relpath(path, home))
            return moved if exists(moved) else path

        options = dict(self.data.options)
        for keyword in FILE_OPTIONS:
            if isinstance(path := options.get(keyword), str):
                options[keyword] = followed(path)
        return self.with_data(source=followed(self.data.source), options=options)


class State(NamedTuple):
    """The content of the weights' file, or of a checkpoint."""

    tensors: dict[str, Tensor]
    stored_record: StoredRecord
    seen: Fingerprint | None = None  # in a checkpoint, only what was seen before this run

    @property
    def record(self) -> TrainingRecord:
        return TrainingRecord.from_stored(self.stored_record)


def _bytes_of(x: Tensor) -> bytes:
    """NumPy has no bfloat16."""
    return (x.view(torch.int16) if x.dtype == torch.bfloat16 else x).numpy().tobytes()


def _digest(tensors: dict[str, Tensor], stored: str) -> str:
    digest = hashlib.sha256(stored.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + _bytes_of(tensors[name]))
    return digest.hexdigest()


def _serialised(tensors: dict[str, Tensor], metadata: dict[str, str]) -> bytes:
    """Goes through NumPy where it can, since safetensors is slow on each torch tensor."""
    if all(x.dtype != torch.bfloat16 for x in tensors.values()):
        return safetensors.numpy.save({name: x.numpy() for name, x in tensors.items()}, metadata)
    unshared = {name: x.clone() for name, x in tensors.items()}
    return safetensors.torch.save(unshared, metadata)


def save_tensors(path: Path, tensors: dict[str, Tensor], stored: StoredRecord) -> None:
    """Tensors and their record go in one file, so they cannot fall out of step."""
    tensors = {name: x.detach().cpu().contiguous() for name, x in tensors.items()}
    text = json.dumps(stored, allow_nan=False)
    metadata = {"notes": text, "sha256": _digest(tensors, text)}
    files.write_bytes(path, _serialised(tensors, metadata))


def load_tensors(path: Path) -> tuple[dict[str, Tensor], StoredRecord]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in names}
        digest = _digest(tensors, metadata.get("notes", ""))
    except (safetensors.SafetensorError, OSError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if metadata.get("sha256") != digest:
        raise InputError(f"{path} is damaged: its checksum does not match")
    return tensors, json.loads(metadata["notes"])


def _manifest_hash(folder: Path) -> str:
    """Of the values in run.json, so that other line endings or indentation are no edit."""
    values = json.loads(folders.current(folder, MANIFEST).read_bytes())
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def read_manifest(folder: Path) -> Manifest:
    path = folders.current(folder, MANIFEST)
    if not folder.exists():
        raise InputError(f"{folder} is not a run: there is no such folder. Was it moved?")
    if not path.is_file():
        raise InputError(f"{folder} is not a run: it has no {MANIFEST}")
    try:
        values = json.loads(path.read_bytes())
        stored_format = values["format"]
        is_newer = stored_format > FORMAT
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
    if is_newer:
        raise InputError(
            f"{folder} has format {stored_format}, and this version reads up to {FORMAT}. "
            "Upgrade tppkernels."
        )
    try:
        return parse(Manifest, values, "key").moved_to(folder)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def write_manifest(folder: Path, manifest: Manifest) -> None:
    with files.replacing(folder / MANIFEST) as partial:
        partial.write_text(manifest.model_dump_json(indent=1), encoding="utf-8")


def save_state(path: Path, state: State) -> None:
    """Binds the state to the manifest beside it, without which the weights mean something else."""
    seen = {} if state.seen is None else state.seen.tensors(SEEN)
    stored = state.stored_record.copy()
    stored["manifest_hash"] = _manifest_hash(path.parent)
    save_tensors(path, state.tensors | seen, stored)


def load_state(path: Path) -> State:
    tensors, stored = load_tensors(path)
    if "manifest_hash" in stored and stored["manifest_hash"] != _manifest_hash(path.parent):
        raise InputError(
            f"{path.parent / MANIFEST} was edited, or is of another run than {path.name}. "
            "Put the original back, or fit again."
        )
    seen = Fingerprint.take_from(tensors, SEEN)
    return State(tensors, stored, seen)


def save_epoch(folder: Path, weights: State, checkpoint: State) -> None:
    """Weights first: if the checkpoint is then lost, resuming repeats the epoch."""
    if weights.record.epochs:
        save_state(folder / WEIGHTS, weights)
    if weights.record.finished:
        (folder / CHECKPOINT).unlink(missing_ok=True)
    else:
        save_state(folder / CHECKPOINT, checkpoint)


def latest_state(folder: Path) -> State | None:
    """What a resumed run starts from: a finished run's weights, or the checkpoint, or nothing."""
    if (folder / CHECKPOINT).exists():
        return load_state(folder / CHECKPOINT)
    if (folder / WEIGHTS).exists():
        weights = load_state(folder / WEIGHTS)
        if weights.record.finished:
            as_checkpoint = {f"best/{name}": x for name, x in weights.tensors.items()}
            return weights._replace(tensors=as_checkpoint)
    return None


def build_model(manifest: Manifest) -> Model:
    kind = model_class(manifest.model)
    statistics = parse(kind.Statistics, manifest.statistics, "statistic")
    return kind(parse(kind.Settings, manifest.settings), statistics)


@dataclass(frozen=True, eq=False, repr=False)
class Trained:
    """A fitted model, in evaluation mode, with what is known of its training."""

    path: Path | None  # None if it has no folder
    manifest: Manifest
    model: Any  # a `Model`; its callers know whether it is of events or of series
    history: History
    best_epoch: int
    finished: bool
    seen: Fingerprint | None = None
    strength: float | None = None  # how much of its correction to a simple law was kept
    model_counts: ModelCounts | None = None  # from which the level of its forecasts moves on
    frame: pd.DataFrame | None = None  # the data, if it was fitted on a frame in this process
    tables: Mapping[str, HeldTable] = field(default_factory=dict)  # likewise, by their options

    @classmethod
    def of(
        cls,
        manifest: Manifest,
        model: Model,
        record: TrainingRecord,
        seen: Fingerprint | None = None,
        path: Path | None = None,
    ) -> Self:
        return cls(
            path=path,
            manifest=manifest,
            model=model.eval(),
            history=record.history,
            best_epoch=record.best_epoch,
            finished=record.finished,
            seen=seen,
            strength=record.strength,
            model_counts=record.model_counts,
        )

    @property
    def name(self) -> str:
        """What messages call the run."""
        return "the run" if self.path is None else str(self.path)

    @property
    def stored_record(self) -> StoredRecord:
        """The record of its training, as it is stored with the weights."""
        return TrainingRecord(
            self.history, self.best_epoch, self.finished, self.strength, self.model_counts
        ).as_stored()


def _with_sampling(manifest: Manifest, sampling: Mapping[str, object]) -> Manifest:
    kind = model_class(manifest.model)
    if fixed := sorted(set(sampling) - set(kind.sampling_settings)):
        free = ", ".join(kind.sampling_settings) or "none"
        raise InputError(
            f"{fixed[0]!r} is not a sampling setting of {manifest.model}, which has {free}"
        )
    settings = parse(kind.Settings, {**manifest.settings, **sampling}).model_dump(mode="json")
    return manifest.model_copy(update={"settings": settings})


def _restored(name: str, manifest: Manifest, weights: dict[str, Tensor]) -> Model:
    try:
        with borrowed_random_numbers(torch.device("cpu")), memory.counting_weights(1):
            model = build_model(manifest)
        model.load_state_dict(weights)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{name} cannot be opened: {error}") from None
    return model.eval()


def _read_run(folder: Path) -> Trained:
    manifest = read_manifest(folder)
    path = folders.current(folder, WEIGHTS)
    if not path.exists():
        raise InputError(
            f"{folder} has no {WEIGHTS}. If training was cut short, fit with `resume=True`."
        )
    state = load_state(path)
    if not state.record.finished:
        notify(f"training of {folder} was cut short; fit with `resume=True` to go on")
    model = _restored(str(folder), manifest, state.tensors)
    return Trained.of(manifest, model, state.record, state.seen, path=folder)


@torch_defaults()
def open_run(
    run: str | Path | Trained,
    device: str | torch.device = "cpu",
    sampling: Mapping[str, object] | None = None,
) -> Trained:
    """The run, or the one in this folder, on `device`. `sampling` overrides sampling settings."""
    if not isinstance(run, str | os.PathLike | Trained):
        raise InputError(f"a run or its folder is needed, got a {type(run).__name__}")
    opened = run if isinstance(run, Trained) else _read_run(files.path_of(run))
    if sampling:
        manifest = _with_sampling(opened.manifest, sampling)
        model = _restored(opened.name, manifest, opened.model.state_dict())
        opened = replace(opened, manifest=manifest, model=model)
    opened.model.to(device)
    return opened
