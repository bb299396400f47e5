"""Leave to replace a store that holds another fit."""

from dcvx._common.errors import StoreError
from dcvx._store.files import names_in, remove
from dcvx._store.schema.certified import AT_ROOT

# All that a fit writes, but for the root's metadata and the lock. A user may have put other things beside them.
_PARTS = {
    *AT_ROOT,
    *("feature", "term", "candidate_gamma", "cv_error"),
    *("observations", "planes", "sample", "theta", "checkpoints", "packed"),
}


class Replaceable(str):
    """The path of a store that may be emptied, which happens only when the new fit claims it to write."""


def remove_fit(url: str) -> None:
    for name in _PARTS.intersection(names_in(url)):
        remove(url, name)
    if left := _PARTS.intersection(names_in(url)):
        raise StoreError(f"Cannot replace the store {url}, because its part {min(left)!r} could not be removed.")
