"""A progress bar that suits a terminal or a notebook."""

import warnings

with warnings.catch_warnings():
    # In a notebook without ipywidgets tqdm warns as it is imported, though its plain bar works there.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

__all__ = ["tqdm"]
