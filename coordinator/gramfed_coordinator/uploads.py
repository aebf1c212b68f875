"""Payloads on their way in. Each lies in a nameless file, so it costs no memory and leaves nothing behind."""

import contextlib
import tempfile
import time

from gramfed_coordinator.study_log import StudyLog
from gramfed_core.errors import ProtocolError, StorageError
from gramfed_core.protocol.messages import PayloadCheck, read_statement
from gramfed_core.storage import chunks_of, storage_errors
from gramfed_proto import gramfed_pb2 as pb


class Upload:
    """The payload of an entry that the log has screened, so far. It cannot outgrow the size that its sender signed."""

    def __init__(self, writer: StudyLog, entry: pb.Entry) -> None:
        self.entry, self.check = entry, PayloadCheck(read_statement(entry))
        self.touched = time.monotonic()
        self._folder = writer.log.db.path.parent
        with storage_errors(self._folder):
            self.file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 (it outlasts a call)

    def take(self, piece: pb.Piece | None) -> None:
        """Add a piece. One that is missing or has the wrong size changes nothing, and a wrong hash spoils them all."""
        try:
            with storage_errors(self._folder):
                self.file.write(self.check.take(piece))
                self.file.flush()
        except (ProtocolError, StorageError) as error:
            if isinstance(error, StorageError) or not self.check.left:
                self.close()
            raise
        self.touched = time.monotonic()

    def store(self, writer: StudyLog, caller: pb.Pass) -> None:
        with storage_errors(self._folder), contextlib.closing(self):
            self.file.seek(0)
            writer.post(caller, self.entry, chunks_of(self.file))

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.file.close()


class Uploads:
    """The uploads that can be taken up again after a cut: each site's latest, for a limited time."""

    def __init__(self) -> None:
        self._by_site: dict[str, Upload] = {}

    def resume(self, site: str, writer: StudyLog, entry: pb.Entry) -> Upload:
        kept = self._by_site.get(site)
        if kept is None or kept.entry != entry or kept.file.closed:
            if kept is not None:
                kept.close()
            kept = self._by_site[site] = Upload(writer, entry)
        kept.touched = time.monotonic()
        return kept

    def release(self, site: str) -> Upload:
        return self._by_site.pop(site)

    def expire(self, seconds: float) -> None:
        """Drop the uploads that have not grown for so many seconds."""
        for site, upload in list(self._by_site.items()):
            if upload.touched + seconds <= time.monotonic():
                self.release(site).close()
