"""Refuses a state dict whose weights have the right shapes, and mean something else."""

from typing import Any

from torch import nn


class SavesOptions(nn.Module):
    """They go into the state dict's metadata, so that it has no further keys.

    `torch.save` keeps that. A state dict without it is loaded unchecked.
    """

    def _saved_options(self) -> dict[str, object]:
        raise NotImplementedError

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {})
        metadata.get(prefix[:-1], {}).update(self._saved_options())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        for name, own in self._saved_options().items():
            if (saved := metadata.get(name, own)) != own:
                raise RuntimeError(
                    f"the state dict of {prefix[:-1] or 'the module'} was saved with "
                    f"{name}={saved!r}, and this module has {name}={own!r}"
                )
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)
