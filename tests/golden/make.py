"""Record the golden studies with this release, into a new folder.

    PYTHONPATH=tests python tests/golden/make.py tests/golden/protocol-3

Run it when the protocol's version rises, and delete the earlier folder. The data is synthetic, and the
keys in the logs guard nothing.
"""

import sys
import tempfile
from pathlib import Path

from gramfed.operations.result_files import result_json
from support import golden

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name in golden.NAMES:
        with tempfile.TemporaryDirectory() as homes:
            board = golden.run(name, Path(homes))
        golden.write(folder / f"{name}.gz", board.log, result_json(board.study.result()))
