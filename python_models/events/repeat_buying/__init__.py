"""BG/NBD and its relatives: as the model `repeat-buying`, and as the default model's start."""
