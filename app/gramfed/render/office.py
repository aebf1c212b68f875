"""Zip archives, and the package of XML parts that a Word or Excel file is."""

import io
import zipfile
from collections.abc import Iterable, Mapping

SCHEMAS = "http://schemas.openxmlformats.org"
RELATIONS = f"{SCHEMAS}/officeDocument/2006/relationships"


def relationships(targets: Iterable[tuple[str, str]]) -> str:
    """Write the links to parts given by their kind and path. They are rId1, rId2 and so on."""
    each = (
        f'<Relationship Id="rId{i}" Type="{RELATIONS}/{kind}" Target="{path}"/>'
        for i, (kind, path) in enumerate(targets, 1)
    )
    return f'<Relationships xmlns="{SCHEMAS}/package/2006/relationships">{"".join(each)}</Relationships>'


def package(kinds: Mapping[str, str], parts: Mapping[str, str]) -> bytes:
    """Pack the parts. `kinds` has the end of each one's content type, by its path. The first is the main part."""
    types = (
        '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        '<Default Extension="xml" ContentType="application/xml"/>'
    ) + "".join(
        f'<Override PartName="/{path}" ContentType="application/vnd.openxmlformats-officedocument.{kind}+xml"/>'
        for path, kind in kinds.items()
    )
    head = {
        "[Content_Types].xml": f'<Types xmlns="{SCHEMAS}/package/2006/content-types">{types}</Types>',
        "_rels/.rels": relationships([("officeDocument", next(iter(kinds)))]),
    }
    declaration = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
    return zipped({name: (declaration + xml).encode() for name, xml in {**head, **parts}.items()})


def zipped(files: Mapping[str, bytes]) -> bytes:
    """Pack files with no date or owner, so that the same files always give the same bytes."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, file in files.items():
            entry = zipfile.ZipInfo(name)
            entry.create_system = 3  # Unix, on Windows too
            entry.external_attr = 0o100644 << 16  # an ordinary file that all may read
            archive.writestr(entry, file, zipfile.ZIP_DEFLATED, 1)
    return content.getvalue()
