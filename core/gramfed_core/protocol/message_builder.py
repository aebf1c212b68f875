"""All that a site ever says. Whatever leaves a site is made in this file.

The caller must store each message before sending it, and must never make a second one for the same `slot`:
two vectors under one mask give away their difference, and two survivor lists give away both kinds of share.
"""

import hashlib
import os
from collections.abc import Callable, Mapping
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gramfed_core.data.coding import Coding
from gramfed_core.data.schema import Kind
from gramfed_core.errors import ProtocolError
from gramfed_core.frozen import frozen
from gramfed_core.protocol import keys, masks, shamir, tags
from gramfed_core.protocol.join_columns import to_wire
from gramfed_core.protocol.keys import KEY_BYTES
from gramfed_core.protocol.messages import Charter, Message, make_entry
from gramfed_core.protocol.state import State, Step
from gramfed_proto import gramfed_pb2 as pb

_NONCE_BYTES = 12


def slot(state: State) -> str:
    """Name the one message that a site may make in the open step."""
    return f"submit {state.round}" if state.step is Step.SUBMIT else state.step.value


def fresh_secrets(random: Callable[[int], bytes] = os.urandom) -> bytes:
    """Draw the secrets of one join: the channel key, the dropout key and the seed of the self mask."""
    return random(3 * KEY_BYTES)


def are_secrets_of(secrets: bytes, join: pb.Join, shares: pb.Shares | None) -> bool:
    """Say whether these are the secrets that a site signed for: their public keys in its join, and their hash in its
    shares."""
    channel, dropout, seed = secrets[:KEY_BYTES], secrets[KEY_BYTES : 2 * KEY_BYTES], secrets[2 * KEY_BYTES :]
    return (
        len(seed) == KEY_BYTES
        and join.channel_key == keys.exchange_public(channel)
        and join.dropout_key in (b"", keys.exchange_public(dropout))
        and (shares is None or shares.seed_hash == keys.digest("seed", seed))
    )


@frozen(repr=False)
class MessageBuilder:
    """Makes one site's signed messages in one study, and masks its vectors."""

    charter: Charter
    site: str
    identity: bytes
    secrets: bytes
    random: Callable[[int], bytes] = os.urandom  # for the shares' polynomials and nonces

    @property
    def _channel_key(self) -> bytes:
        return self.secrets[:KEY_BYTES]

    @property
    def _dropout_key(self) -> bytes:
        return self.secrets[KEY_BYTES : 2 * KEY_BYTES]

    @property
    def _seed(self) -> bytes:
        return self.secrets[2 * KEY_BYTES :]

    def _say(self, context: bytes, payload: bytes = b"", **body: Any) -> Message:
        return Message(make_entry(self.charter, self.site, self.identity, context, pb.Statement(**body)), payload)

    def join(
        self,
        attempt: int,
        columns: Mapping[str, Kind],
        codings: Mapping[str, Coding] | None = None,
        rules: pb.Rules | None = None,
        holding: pb.Holding | None = None,
    ) -> Message:
        listed, categories = to_wire(columns, codings or {})
        join = pb.Join(
            identity=keys.signing_public(self.identity),
            attempt=attempt,
            channel_key=keys.exchange_public(self._channel_key),
            dropout_key=keys.exchange_public(self._dropout_key) if self.charter.roster.dropouts else b"",
            columns=listed,
            categories=categories,
            rules=rules,
            holding=holding,
        )
        return self._say(self.charter.digest, join=join)

    def withdraw(self) -> Message:
        return self._say(b"", withdraw=pb.Empty())

    def build_message(self, state: State, vector: Callable[[], bytes]) -> Message:
        """Make this site's message for the open step, after joining. `vector` gives its unmasked totals."""
        if self.site not in state.awaited or state.step is Step.JOIN:
            raise ProtocolError("It is not this site's turn.")
        if state.step is Step.SUBMIT:
            return self._submit(state, vector())
        if state.step is Step.CONFIRM:
            return self._say(state.context, confirm=pb.Confirm(survivors=state.cohort))
        if state.step is Step.SEEDS:
            return self._seeds(state)
        return self._shares(state) if state.step is Step.SHARES else self._reveal(state)

    def _submit(self, state: State, vector: bytes) -> Message:
        context, tag = state.round_context, b""
        if state.is_tagged:
            key = self.tag_key(state)
            padded = tags.product(key, context, vector) + tags.pad(key, context, self.site)
            tag = tags.masked(padded, self._masks(state, tags.mask_context(context)))
        masked = masks.Sum(vector)
        masked.add_masks(self._masks(state, context))
        payload = masked.to_bytes()
        submit = pb.Submit(size=len(payload), sha256=hashlib.sha256(payload).digest(), tag=tag)
        return self._say(state.context, payload, submit=submit)

    def _masks(self, state: State, context: bytes) -> list[masks.Mask]:
        """Return this site's masks.

        Where sites may drop out, they come from the key that can be rebuilt, and from the site's own seed.
        """
        if not state.allows_dropouts:
            peers = {peer: state.joins[peer].channel_key for peer in state.cohort}
            return masks.pair_masks(self.site, self._channel_key, peers, state.members, context)
        peers = {peer: state.joins[peer].dropout_key for peer in state.cohort}
        pairs = masks.pair_masks(self.site, self._dropout_key, peers, state.members, context)
        return [*pairs, masks.self_mask(self.site, self._seed, context)]

    def _pair_key(self, state: State, purpose: str, dealer: str, holder: str) -> bytes:
        """Derive the key for what a dealer sends to a holder.

        It comes from the channel keys, which are never rebuilt.
        """
        peer = state.joins[holder if dealer == self.site else dealer]
        return keys.pair_key(
            self._channel_key, peer.channel_key, keys.digest(purpose, state.fingerprint, dealer, holder)
        )

    def _seed_cipher(self, state: State, dealer: str, holder: str, seed: bytes) -> bytes:
        """Encrypt a seed, or decrypt one. The dealer's signature vouches for it."""
        return keys.stream(self._pair_key(state, "seeds", dealer, holder)).update(seed)

    def _seeds(self, state: State) -> Message:
        seed = keys.derived_key(self._channel_key, keys.digest("tag seed", state.fingerprint))
        sealed = b"".join(self._seed_cipher(state, self.site, holder, seed) for holder in state.members)
        return self._say(state.context, seeds=pb.Seeds(sealed=sealed))

    def tag_key(self, state: State) -> bytes:
        """Return the key K of the tags. Once the seeds are in the log every site can work it out, and nobody else."""
        start = KEY_BYTES * state.members.index(self.site)
        seeds = (
            self._seed_cipher(state, dealer, self.site, sealed[start : start + KEY_BYTES])
            for dealer, sealed in state.seeds.items()
        )
        return keys.derived_key(b"".join(seeds), keys.digest("tag key", state.fingerprint))

    def _box(self, state: State, dealer: str, holder: str) -> AESGCM:
        return AESGCM(self._pair_key(state, "shares", dealer, holder))

    def _shares(self, state: State) -> Message:
        of_key, of_seed = (
            shamir.split(s, len(state.members), state.threshold, self.random) for s in (self._dropout_key, self._seed)
        )
        sealed = []
        for holder, key_share, seed_share in zip(state.members, of_key, of_seed, strict=True):
            nonce = self.random(_NONCE_BYTES)
            sealed.append(nonce + self._box(state, self.site, holder).encrypt(nonce, key_share + seed_share, None))
        return self._say(state.context, shares=pb.Shares(sealed=sealed, seed_hash=keys.digest("seed", self._seed)))

    def _reveal(self, state: State) -> Message:
        """Reveal the shares that unmask the total.

        That step opens only once the threshold of sites, this one too, have signed the same survivors.
        """
        shares = []
        for dealer, dealt in state.dealt.items():
            sealed = dealt.sealed[state.members.index(self.site)]
            try:
                both = self._box(state, dealer, self.site).decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None)
            except InvalidTag:
                both = b""
            shares.append(both[shamir.SHARE_BYTES :] if dealer in state.cohort else both[: shamir.SHARE_BYTES])
        return self._say(state.context, reveal=pb.Reveal(shares=shares))
