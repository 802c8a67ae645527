"""A progress bar that suits a terminal or a notebook. tqdm is needed only if one is shown."""

import contextlib
import warnings
from typing import Any


class _HiddenBar:
    n = 0

    def update(self, *_: Any, **__: Any) -> None:
        """There is nothing to draw."""

    set_description = set_postfix = set_postfix_str = update


def progress_bar(is_shown: bool, **options: Any) -> contextlib.AbstractContextManager[Any]:
    """`options` are tqdm's."""
    if not is_shown:
        return contextlib.nullcontext(_HiddenBar())
    with warnings.catch_warnings():
        # In a notebook without ipywidgets tqdm warns as it is imported, though its plain bar works there.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(**options)
