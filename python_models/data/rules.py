"""Choices in reading that are no options: a stored run may need them, but no user does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    # Whether a column is found by the short lists of `tables.fixed_names`, before any guess.
    time_by_fixed_names: bool = False
    id_by_fixed_names: bool = False
    covariate_time_by_fixed_names: bool = False

    delimiter_cuts_first_row: bool = True  # or else a bar within the cells may win over commas
    tells_dotted_dates: bool = True  # or else 10.01.24 is a time of day to the guesses
    joins_files_of_a_split: bool = True  # so that a sequence may go on in the next file
    keeps_zone_name: bool = True  # or else only the dates' latest offset from UTC
    watches_until_log_end: bool = True  # or else `end_time` is never `log` unless it is given
    splits_at_shared_moments: bool = True  # in time, if all sequences have one end
    explains_timing: bool = True  # in notes on the end of observation, the tick and the zone
    covariates_set_pace: bool = False  # or else the model has a use of its own for them
    keeps_given_splits: bool = True  # or else the files of a folder's splits are one log

    # The second since 1970 that dates count from. With None, fine stamps choose one.
    time_origin: int | None = 0


USUAL_RULES = Rules()
