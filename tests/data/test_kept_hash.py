"""A hash that is kept stays with its object, and never passes to a copy."""

import copy
import pickle
from dataclasses import replace

from gramfed_core.frozen import KeepsHash, frozen


@frozen
class Named(KeepsHash):
    name: str


def test_a_kept_hash_is_no_field_and_travels_in_no_copy():
    first = Named("a")
    assert hash(first) == hash(first) == hash(Named("a")) != hash(replace(first, name="b"))
    assert vars(first) == {"name": "a"}
    for other in (copy.copy(first), pickle.loads(pickle.dumps(first))):
        assert not hasattr(other, "_hash") and other in {first}
