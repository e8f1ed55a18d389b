"""The run folder. docs/runs.md describes its format."""

import hashlib
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from python_models import files
from python_models.data.calendar import NO_CALENDAR, Calendar
from python_models.data.ticks import Tick
from python_models.errors import InputError, Notice
from python_models.model import Model
from python_models.registry import model_class
from python_models.settings import Record, parse

FORMAT = 2
MANIFEST, WEIGHTS, CHECKPOINT = "run.json", "weights.safetensors", "checkpoint.safetensors"
REPORT = "report.html"


class DataRecord(Record):
    """Where the data came from, how it was read, and the names that forecasts go back to."""

    source: str | None  # None for data that was passed in memory
    options: dict[str, Any]
    hash: str
    vocabulary: dict[str, Any]  # type names and the time unit, or the columns of a series
    tick: Tick | None = None
    calendar: Calendar = NO_CALENDAR
    end: float | None = None  # of observation, in the data's unit


class Manifest(Record):
    format: int = FORMAT
    version: str
    model: str
    seed: int
    settings: dict[str, Any]
    statistics: dict[str, Any]
    data: DataRecord


def _digest(tensors: dict[str, Tensor], notes: str) -> str:
    digest = hashlib.sha256(notes.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def save_tensors(path: Path, tensors: dict[str, Tensor], notes: dict[str, Any]) -> None:
    """Tensors and their notes go in one file, so they cannot fall out of step."""
    tensors = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    text = json.dumps(notes, allow_nan=False)
    metadata = {"notes": text, "sha256": _digest(tensors, text)}
    files.write_bytes(path, safetensors.torch.save(tensors, metadata))


def load_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            names, metadata = file.keys(), file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if metadata.get("sha256") != _digest(tensors, metadata.get("notes", "")):
        raise InputError(f"{path} is damaged: its checksum does not match")
    return tensors, json.loads(metadata["notes"])


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not a run: it has no {MANIFEST}")
    try:
        values = json.loads(path.read_bytes())
        newer = values["format"] > FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
    if newer:
        raise InputError(
            f"{folder} has format {values['format']}, and this version reads up to {FORMAT}. "
            "Upgrade tppkernels."
        )
    try:
        return parse(Manifest, values, "key")
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def check_free(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a run needs a folder")
    if not overwrite and any((folder / name).exists() for name in (MANIFEST, WEIGHTS, CHECKPOINT)):
        raise InputError(
            f"{folder} already holds a run. Pass `resume=True`, `overwrite=True` or another `out`."
        )


def create(folder: Path, manifest: Manifest) -> None:
    """Starts a run. Of what the folder holds, only an earlier run's own files go."""
    with files.replacing(folder / MANIFEST) as partial:
        partial.write_text(manifest.model_dump_json(indent=1), encoding="utf-8")
        for name in (CHECKPOINT, WEIGHTS, *[REPORT] * (folder / MANIFEST).exists()):
            (folder / name).unlink(missing_ok=True)


def latest_state(folder: Path) -> tuple[dict[str, Tensor], dict[str, Any]] | None:
    """What a resumed run starts from: a finished run's weights, or the checkpoint, or nothing."""
    if (folder / CHECKPOINT).exists():
        return load_tensors(folder / CHECKPOINT)
    if (folder / WEIGHTS).exists():
        weights, notes = load_tensors(folder / WEIGHTS)
        if notes["finished"]:
            return {f"best/{name}": x for name, x in weights.items()}, notes
    return None


def build_model(manifest: Manifest) -> Model:
    kind = model_class(manifest.model)
    statistics = parse(kind.Statistics, manifest.statistics, "statistic")
    return kind(parse(kind.Settings, manifest.settings), statistics)


@dataclass(frozen=True)
class Run:
    """A fitted model, in evaluation mode, with what is known of its training."""

    path: Path
    manifest: Manifest
    model: Any
    history: list[dict[str, float]]  # epoch, train_loss, valid_loss and seconds
    best_epoch: int
    finished: bool

    @classmethod
    def of(cls, path: Path, manifest: Manifest, model: Model, notes: dict[str, Any]) -> "Run":
        return cls(
            path, manifest, model.eval(), notes["history"], notes["best_epoch"], notes["finished"]
        )

    def summary(self) -> dict[str, Any]:
        best = self.history[self.best_epoch - 1]
        return {
            "run": str(self.path),
            "model": self.manifest.model,
            "epochs": len(self.history),
            "best_epoch": self.best_epoch,
            "valid_loss": best["valid_loss"],
            "seconds": sum(epoch["seconds"] for epoch in self.history),
        }


def load_run(
    path: str | Path | Run,
    device: str | torch.device = "cpu",
    sampling: dict[str, Any] | None = None,
) -> Run:
    """Opens a run folder. No code in it is ever run. `sampling` overrides sampling settings."""
    if isinstance(path, Run) and not sampling:
        path.model.to(device)
        return path
    folder = path.path if isinstance(path, Run) else Path(path)
    manifest = read_manifest(folder)
    if sampling:
        kind = model_class(manifest.model)
        if fixed := sorted(set(sampling) - set(kind.sampling_settings)):
            free = ", ".join(kind.sampling_settings) or "none"
            raise InputError(
                f"{fixed[0]!r} is not a sampling setting of {manifest.model}, which has {free}"
            )
        settings = parse(kind.Settings, manifest.settings | sampling).model_dump(mode="json")
        manifest = manifest.model_copy(update={"settings": settings})
    if not (folder / WEIGHTS).exists():
        raise InputError(
            f"{folder} has no {WEIGHTS}. If training was cut short, fit with `resume=True`."
        )
    weights, notes = load_tensors(folder / WEIGHTS)
    try:
        with torch.random.fork_rng(devices=[]):
            model = build_model(manifest)
        model.load_state_dict(weights)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{folder} cannot be opened: {error}") from None
    if not notes["finished"]:
        warnings.warn(
            f"training of {folder} was cut short; fit with `resume=True` to go on",
            Notice,
            stacklevel=2,
        )
    return Run.of(folder, manifest, model.to(device), notes)
