"""Finding a site's invitation, home and policy, and saying so where the choice could surprise."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from gramfed_client.home import Home, default_home, default_homes, homes, is_home
from gramfed_client.policy_file import parse_policy, read_policy
from gramfed_core import limits
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.errors import Advice, PlanError, Remedy, StorageError
from gramfed_core.invitation import Invitation, read_invitation
from gramfed_core.names import fold, listed
from gramfed_core.settings import Settings, load_toml
from gramfed_core.storage import make_folder, read_limited, storage_errors, write_atomically

_POLICY = "policy.toml"


def invitations_here() -> list[Path]:
    """List this folder's invitations. Notepad and mail programs add .txt to the name."""
    return sorted(Path().glob("[!.]*.invite")) or sorted(Path().glob("[!.]*.invite.txt"))


def find_invitation(path: Path | None) -> Invitation | None:
    found = [path] if path else invitations_here()
    if len(found) > 1:
        choose = Remedy("To name one", "invite", "FILE", is_complete=False)
        raise PlanError(f"This folder holds several invitations: {listed(map(str, found))}.", choose)
    return read_invitation(found[0]) if found else None


def with_trust(policy: Policy, trust: str | None, note: Callable[[str], None]) -> Policy:
    """Return the policy with the trust that a flag or an argument states in place of its own."""
    policy = replace(policy, trust=trust or policy.trust)
    if policy.judge == "pooled" and not policy.trusts_members:
        note(
            'Notice: judge = "pooled" now acts as "mixed", so this site\'s own rows must pass the rules. For a small '
            'site to take part as it is, put trust = "members" in the policy.'
        )
    return policy


def find_policy(
    path: Path | None, home: Path | None, note: Callable[[str], None] = lambda _: None, trust: str | None = None
) -> tuple[Policy, Path | None]:
    """Return a site's policy and its file.

    The coordinator chooses the site's name and so its default home. The policy beside the homes holds for all.
    """
    if path is None:
        path = next(filter(os.path.lexists, (folder / _POLICY for folder in (home, homes()) if folder)), None)
        if os.path.exists(_POLICY) and not (path and path.resolve() == Path(_POLICY).resolve()):
            note(f"Warning: the {_POLICY} in this folder is not used. Name it as the policy, or move it to {homes()}.")
    policy = Policy() if path is None else read_policy(path)
    return with_trust(policy, trust, note), path


def policy_to_edit(home: Path, *, is_default: bool) -> Path:
    """Return the policy file that an edit changes.

    A default home's rules go beside the homes, unless it has its own, so that a new site name escapes none.
    """
    own = home / _POLICY
    return homes() / _POLICY if is_default and not os.path.lexists(own) else own


def policy_lines(text: str | bytes, source: str) -> dict[str, str]:
    """Return each rule that a policy's text states as one line, by its key, so that policies can be merged."""
    table = load_toml(text, source)
    lines = []
    for column, rules in Settings(table.pop("column", {}), f"{source}, [column]").values.items():
        lines += [line(*rule, fold(column)) for rule in Settings(rules, f"{source}, [column]").values.items()]
    return {each.rpartition(" = ")[0]: each for each in (*(line(*rule) for rule in table.items()), *lines)}


def policy_with(home: Path, lines: str) -> str:
    """Return the text of a home's policy with further lines, which replace those for the same rules."""
    path = find_policy(None, home)[1]
    stated = policy_lines(read_limited(path, limits.PLAN_BYTES), str(path)) if path else {}
    return "\n".join([*(stated | policy_lines(lines, "The remedy")).values(), ""])


def save_policy(text: str, path: Path) -> None:
    """Write a policy, if it is valid. The file that it replaces is kept beside it, for its comments."""
    parse_policy(text, "The policy")
    make_folder(path.parent, secret=True)
    if os.path.isfile(path):
        with storage_errors(path):
            write_atomically(path.with_suffix(".previous.toml"), path.read_bytes())
    write_atomically(path, text.encode())


def new_name_warning(invitation: Invitation) -> Advice:
    """Warn if the invitation's default home is new although another home here has already sent sums."""

    def has_sent_before(other: Path) -> bool:
        """Say whether a home has sent to other studies. A home in this study is another site's."""
        try:
            home = Home(other)
            with home.db:
                studies = home.ledger.studies()
        except StorageError:
            return True  # its damage is no reason to stop this site
        return bool(studies) and invitation.charter.study_id not in studies

    if is_home(default_home(invitation.site)) or not (others := list(filter(has_sent_before, default_homes()))):
        return ()
    return (
        f"Warning: the name {invitation.site} is new here, so it starts with an empty ledger. If this site "
        f"took part before as {listed(other.name for other in others)}, stop.",
        Remedy("To go on with that home", "home", str(others[0])),
    )


def open_home(folder: Path | None, invitation: Invitation, note: Callable[..., None]) -> Home:
    """Open the named home, or else the default one of the invitation's site."""
    if folder is None and (warning := new_name_warning(invitation)):
        note(*warning)
    return Home(folder or default_home(invitation.site))
