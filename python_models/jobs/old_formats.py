"""What runs of earlier formats left unsaid of how they read their data, as today's options and rules."""

from dataclasses import replace

from python_models.data.events.observation import LAST_EVENT
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.rules import Rules
from python_models.data.series.vocabulary import SeriesVocabulary
from python_models.data.tables.conventions import Conventions
from python_models.training.run import Manifest

AnyVocabulary = Vocabulary | SeriesVocabulary


def _is_of_format_1_events(manifest: Manifest) -> bool:
    return manifest.format == 1 and "types" in manifest.data.vocabulary


def implied_options(manifest: Manifest) -> dict[str, object]:
    return {"ties": "type"} if _is_of_format_1_events(manifest) else {}


def options_to_pass_on(manifest: Manifest) -> dict[str, object]:
    """A run that goes on from this one is of today's format, so it must store these too."""
    return {"end_time": LAST_EVENT} if _is_of_format_1_events(manifest) else {}


def implied_rules(manifest: Manifest, stored: AnyVocabulary) -> Rules:
    rules = _rules_of_columns_and_timing(manifest, stored)
    if manifest.format <= 2:
        return replace(rules, delimiter_cuts_first_row=False, tells_dotted_dates=False)
    return rules


def _rules_of_columns_and_timing(manifest: Manifest, stored: AnyVocabulary) -> Rules:
    """The rules for columns depend on the vocabulary, as a run of format 2 may lack conventions too."""
    if isinstance(stored, SeriesVocabulary):
        return Rules(time_by_fixed_names=not stored.conventions.columns)
    read_a_table = bool(stored.roles or stored.time_unit)
    lacks_conventions = read_a_table and stored.conventions == Conventions()
    is_format_1 = manifest.format == 1
    return Rules(
        time_by_fixed_names=lacks_conventions and "time" not in stored.roles,
        id_by_fixed_names=lacks_conventions and "id" not in stored.roles,
        covariate_time_by_fixed_names=is_format_1,
        joins_files_of_a_split=not lacks_conventions,
        keeps_zone_name=not is_format_1,
        watches_until_log_end=not is_format_1,
        splits_at_shared_moments=not is_format_1,
        explains_timing=not is_format_1,
    )


def completed(stored: AnyVocabulary) -> AnyVocabulary:
    """In runs that did not record whether their times were dates, only dates had a unit."""
    if stored.conventions.dated is not None:
        return stored
    conventions = stored.conventions.model_copy(update={"dated": stored.time_unit is not None})
    return stored.model_copy(update={"conventions": conventions})
