"""The progress bar of a long run."""

from jaxsvi._types import Foreign


def progress_bar(wanted: bool | None, **options: Foreign) -> Foreign:
    """By default it shows only on a terminal or in a notebook, and after two seconds."""
    from tqdm import tqdm

    hidden = None if wanted is None else not wanted
    return tqdm(disable=hidden, delay=0 if wanted else 2, leave=False, **options)
