"""An answer from before an upgrade. It cannot be worked out from its log, so the coordinator serves its files."""

import contextlib
import itertools
import json
import tempfile
from pathlib import Path

from gramfed_client.transport.base import AnalystTransport
from gramfed_core.consortium.asked import Asked
from gramfed_core.consortium.members import Members
from gramfed_core.errors import DataError, ProtocolError, StorageError
from gramfed_core.moments.moments import Moments
from gramfed_core.protocol.earlier_log import earlier_release, read_earlier_log
from gramfed_core.result import Result, result_from_json
from gramfed_proto import gramfed_pb2 as pb


def saved_answer(transport: AnalystTransport, asked: Asked, members: Members) -> Result | None:
    """Return the saved result of a question, after checking who signed its log. None if its protocol is today's."""
    with contextlib.closing(transport.of_question(asked.id).follow(pb.Position(totals_only=True))) as pieces:
        stored = itertools.takewhile(lambda piece: not piece.HasField("caught_up"), pieces)
        entries = (piece.entry for piece in stored if piece.HasField("entry"))
        first = next(entries, None)
        if first is None or not earlier_release(first):
            return None
        state = read_earlier_log(asked.charter, itertools.chain([first], entries))
    members.check_roster(state)
    files = transport.fetch(asked.id)
    damage = (KeyError, ValueError, TypeError, AttributeError, DataError, StorageError)
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(*damage):
        (moments := Path(folder, "moments.bin")).write_bytes(files["moments.bin"])
        result = result_from_json(json.loads(files["result.json"]), Moments.load(moments))
        if (result.study_id, result.fingerprint, result.sites) == (asked.id, state.fingerprint, state.cohort):
            return result
    raise ProtocolError("The coordinator's saved result of this question is missing or damaged. Ask it again.")
