"""`SecureSum`: one round's masked vectors, added up. `masks` and `tags` have the mathematics."""

from collections.abc import Mapping

from gramfed_core import limits
from gramfed_core.errors import ProtocolError
from gramfed_core.protocol import keys, masks, shamir, tags
from gramfed_core.protocol.state import State

# A share is sealed, so the log does not show whether its dealer or its holder falsified it.
_UNSOUND = (
    "The total cannot be unmasked: too many of the revealed shares are false or missing. Which site is at fault "
    "cannot be told from the log. Nothing is published. Start a new study."
)


def _is_secret_of(state: State, dealer: str, secret: bytes) -> bool:
    """Check a rebuilt secret.

    A survivor signed the hash of its seed, and a site that vanished its public dropout key.
    """
    if dealer in state.cohort:
        return keys.digest("seed", secret) == state.dealt[dealer].seed_hash
    return keys.exchange_public(secret) == state.joins[dealer].dropout_key


def _rebuilt_secrets(state: State) -> dict[str, bytes]:
    """Rebuild each dealer's secret.

    Spare shares stand in for false ones, and a holder that was passed over is then tried last.
    """
    reveals = {state.members.index(site) + 1: reveal.shares for site, reveal in state.reveals.items()}
    secrets, misses = {}, 0
    for place, dealer in enumerate(state.dealt):
        if dealer not in state.round_sites:  # it was gone before anyone masked
            continue
        shares = {holder: revealed[place] for holder, revealed in reveals.items() if revealed[place]}
        for secret, left_out in shamir.candidates(shares, state.threshold):
            if _is_secret_of(state, dealer, secret):
                secrets[dealer] = secret
                for holder in left_out:
                    reveals[holder] = reveals.pop(holder)
                break
            misses += 1
            if misses > limits.SHARE_TRIES:
                break
        if dealer not in secrets:
            raise ProtocolError(_UNSOUND)
    return secrets


def _remaining_masks(state: State, secrets: Mapping[str, bytes], context: bytes) -> list[masks.Mask]:
    """Return the masks that cancel the survivors' self masks, and their pair masks with the sites that vanished."""
    survivors = {site: state.joins[site].dropout_key for site in state.cohort}
    cancelling = []
    for dealer, secret in secrets.items():
        if dealer in survivors:
            cancelling.append((-1, masks.self_mask(dealer, secret, context)[1]))
        else:
            cancelling += masks.pair_masks(dealer, secret, survivors, state.members, context)
    return cancelling


class SecureSum:
    """The round that is open in a state. Only the sum of all its masked vectors can be read, and that of its tags."""

    def __init__(self, state: State) -> None:
        self._state, self._sum, self._tag = state, masks.Sum(bytes(state.size)), 0

    def add(self, payload: bytes, tag: bytes) -> None:
        self._sum.add(payload)
        self._tag += int.from_bytes(tag)

    def unmask(self) -> tuple[bytes, bytes]:
        """Return the total and its tag, if it has one, once the round has closed."""
        state, context = self._state, self._state.round_context
        secrets = _rebuilt_secrets(state) if state.allows_dropouts else {}
        self._sum.add_masks(_remaining_masks(state, secrets, context))
        tag = b""
        if state.is_tagged:
            tag = tags.masked(self._tag, _remaining_masks(state, secrets, tags.mask_context(context)))
        return self._sum.to_bytes(), tag
