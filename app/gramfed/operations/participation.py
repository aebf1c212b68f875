"""`Participation`: an opened invitation, with the choices made for it so far. All of it is on disk, in the home."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gramfed.operations.client import ClientOptions
from gramfed.operations.history import RESULTS
from gramfed.operations.json_files import read_json, write_json
from gramfed.operations.reading import read_options, save_settings
from gramfed_client.home import default_home, homes
from gramfed_client.sources import ReadOptions, Table
from gramfed_client.sources.deriving import formulas
from gramfed_client.sources.locations import DatabaseAddress, is_url, located
from gramfed_client.sources.options import checked
from gramfed_core.address import Address
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.invitation import ANALYST, SITE, parse_invitation, read_invitation
from gramfed_core.portable import file_stem
from gramfed_core.protocol import keys
from gramfed_core.storage import make_folder, write_atomically

APPROVED, DECLINED = "approved", "declined"
_FOLDER, _INVITATION = "console", "invitation.invite"


@frozen
class Choices:
    """What a person has chosen, beside the reading settings and the policy, which have files of their own."""

    data: str = ""  # a path, or a database's URL without its password
    needs_password: bool = False
    batches: str = ""
    steps_done: int = 0  # how many of the pages Data, Columns and Values are done, from 0 to 3
    reuses_choices: bool = False  # whether the matches and meanings were made for an earlier file of this name
    trusts_members: bool = False  # as --trust-members
    new_rows: bool = False  # as --new-rows
    decision: str = ""  # APPROVED or DECLINED
    confirmed: str = ""  # the fingerprint that was compared
    address: str = ""
    proxy: str = ""
    ca: str = ""  # a path, as --ca
    draft: str = ""  # an analyst's last plan

    @property
    def trust(self) -> str | None:
        """Return the trust that was chosen for this study, if any. It overrides the policy's."""
        return "members" if self.trusts_members else None


class Participation:
    """One site's part in one plan, kept in a folder of its own, so that another plan inherits no approval.

    `before_change` is called before the data or its reading changes, and may refuse that.
    """

    def __init__(self, folder: Path, before_change: Callable[["Participation"], None] = lambda _: None) -> None:
        self.folder, self.home, self.key = folder, folder.parents[1], folder.name
        self._before_change = before_change
        self.invitation = read_invitation(folder / _INVITATION)
        self.settings_file = folder / "settings.toml"

    @classmethod
    def open(cls, content: bytes, source: str, home: Path | None) -> "Participation":
        """Keep an invitation, without contacting anyone. A new one for the same plan replaces the old."""
        invitation = parse_invitation(content, source)
        key = keys.digest("participation", invitation.charter.digest, invitation.site).hex()[:16]
        home = (home or default_home(invitation.site)).absolute()
        for folder in (home, home / _FOLDER, home / _FOLDER / key):
            make_folder(folder, secret=True)
        write_atomically(folder / _INVITATION, content, secret=True)
        return cls(folder)

    @staticmethod
    def folders(home: Path | None) -> list[Path]:
        """List the participations of that home or of all default homes, the newest first."""
        pattern = f"{_FOLDER}/*/{_INVITATION}"
        found = home.absolute().glob(pattern) if home else homes().glob(f"*/{pattern}")
        return [path.parent for path in sorted(found, key=os.path.getmtime, reverse=True)]

    @property
    def is_member(self) -> bool:
        """Say whether the invitation is to a consortium, as a site."""
        return self.invitation.role == SITE

    @property
    def is_analyst(self) -> bool:
        return self.invitation.role == ANALYST

    @property
    def choices(self) -> Choices:
        return Choices(**read_json(self.folder / "choices.json"))

    def choose(self, **changes: Any) -> None:
        write_json(self.folder / "choices.json", asdict(replace(self.choices, **changes)))

    @property
    def options(self) -> ReadOptions:
        return read_options({"settings": self.settings_file if os.path.exists(self.settings_file) else None})

    def _take_back_approval(self, steps_done: int) -> None:
        """Cancel the approval, since it held only for the data and the settings as they were."""
        self._before_change(self)
        decision = self.choices.decision
        self.choose(steps_done=steps_done, decision="" if decision == APPROVED else decision)

    def save_options(self, options: ReadOptions, steps_done: int) -> None:
        """Keep how the data is read, and how many of the steps are done with that."""
        checked(options)
        formulas(options)
        if options != self.options or steps_done > self.choices.steps_done:
            self._take_back_approval(steps_done)
            save_settings(options, self.settings_file)

    def forget_choices(self) -> None:
        """Drop the matches, meanings and formulas. What is left out of the study stays out."""
        self.save_options(replace(self.options, missing=(), rename=(), recode=(), derive=()), 0)
        self.choose(reuses_choices=False)

    def choose_terms(self, *, trusts_members: bool, id_column: str, new_rows: bool) -> None:
        """Keep what the review page asks. A change voids the approval."""
        choices, options = self.choices, replace(self.options, id=id_column or None)
        checked(options)
        if (trusts_members, new_rows, options) == (choices.trusts_members, choices.new_rows, self.options):
            return
        self._take_back_approval(choices.steps_done)
        self.choose(trusts_members=trusts_members, new_rows=new_rows)
        save_settings(options, self.settings_file)

    def use_copy(self, name: str, content: Iterable[bytes]) -> None:
        """Use a copy of a file, kept in the home, since a browser hands over its bytes and not its place."""
        name = re.sub(r"[^\w.() -]", "_", name.replace("\\", "/").rpartition("/")[2])[-50:].strip(". ")
        make_folder(self.folder / "data", secret=True)
        path = self.folder / "data" / file_stem(name or "data")
        self._take_back_approval(0)
        write_atomically(path, content, secret=True)
        self._use(str(path))

    def use_path(self, text: str, batches: str = "") -> None:
        """Use a file or a folder where it lies. The path may be in quotes, as Windows copies it."""
        path, folder = (each.strip('" ') and os.path.expanduser(each.strip('" ')) for each in (text, batches))
        if is_url(path):
            raise DataError("That is a database's address. Give it as a database.")
        if not (path or folder):
            raise DataError("Give the path of a file or a folder.")
        if folder and not os.path.isdir(folder):
            raise DataError("There is no such folder of batches. Give its whole path.")
        Table([path or folder])
        self._use(path and os.path.abspath(path), batches=folder and os.path.abspath(folder))

    def use_database(self, url: str, table: str, query: str, *, has_password: bool) -> None:
        [database] = located(url) if is_url(url) or os.path.isfile(url) else [None]
        if not isinstance(database, DatabaseAddress):
            raise DataError("Write the address as postgresql://USER@HOST:PORT/NAME, or give an SQLite file's path.")
        if database.secrets:
            raise DataError("The address is saved, so it may not hold a password. Put that in the field for it.")
        if has_password and not re.match(r"[^/]+://[^:/@]+@", url):
            raise DataError("A password needs a user. Write the address as postgresql://USER@HOST:PORT/NAME.")
        checked(ReadOptions(table=table or None, query=query or None))
        is_same_rows = (self.options.table, self.options.query) == (table or None, query or None)
        self._use(url if is_url(url) else os.path.abspath(url), needs_password=has_password)
        if not is_same_rows:
            self.forget_choices()
        save_settings(replace(self.options, table=table or None, query=query or None), self.settings_file)

    def _use(self, data: str, batches: str = "", *, needs_password: bool = False) -> None:
        """Change to other data, and delete any earlier copy.

        Choices belong to a file: 1 may be male in one and female in the next. Only a file of the same name, which
        is probably a corrected one, keeps them, and its pages then say so.
        """
        before, old = self.choices, self.options
        is_corrected = os.path.basename(data or batches) == os.path.basename(before.data or before.batches)
        self._take_back_approval(0)
        reuses = is_corrected and any((old.missing, old.rename, old.recode, old.derive))
        self.choose(data=data, batches=batches, needs_password=needs_password, new_rows=False, reuses_choices=reuses)
        for copy in self.folder.glob("data/*"):
            if str(copy) != data:
                copy.unlink()
        save_settings(old if is_corrected else ReadOptions(ignore=old.ignore, id=old.id), self.settings_file)

    def sheets(self) -> list[str]:
        try:
            return Table(self.sources("") or [self.choices.batches]).sheets()
        except DataError:
            return []

    def forget_copy(self) -> None:
        if self.has_copy:
            self._use("")

    @property
    def has_copy(self) -> bool:
        return any(self.folder.glob("data/*"))

    def sources(self, password: str) -> list[str]:
        """Return the data's places, as for --data. They may hold the password, so they are never stored or shown."""
        choices = self.choices
        if choices.needs_password:
            if not password:
                raise DataError("The database's password is never stored. Enter it again.")
            return [choices.data.replace("@", f":{quote(password, safe='')}@", 1)]
        return [choices.data] if choices.data else []

    def table(self, password: str, options: ReadOptions | None = None) -> Table:
        choices = self.choices
        return Table([*self.sources(password), *filter(None, [choices.batches])], options or self.options)

    def choose_route(self, address: str, proxy: str, ca: str) -> None:
        if "@" in proxy:
            raise DataError("The proxy is saved, so it may not hold a password. Set the variable https_proxy instead.")
        try:
            self.choose(
                address=address and str(Address.parse(address)), proxy=proxy, ca=ca and str(Path(ca).absolute())
            )
        except ValueError as error:
            raise DataError(str(error)) from None

    def client(self) -> ClientOptions:
        choices, out = self.choices, self.home / RESULTS
        out = out if self.invitation.role else out / self.invitation.charter.study_id
        route = choices.address or None, choices.proxy or None
        client = ClientOptions(self.invitation, self.home, out, None, *route, trusts_first_members=False)
        return replace(
            client, trust=choices.trust, new_rows=choices.new_rows, ca=Path(choices.ca) if choices.ca else None
        )
