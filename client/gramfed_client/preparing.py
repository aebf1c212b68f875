"""Choosing how a site's rows are prepared: for exact totals, or for totals with noise."""

from pathlib import Path

from gramfed_client.keyed_rows import Provenance
from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import RowSource
from gramfed_core.disclosure.policy import Policy
from gramfed_core.plan import Plan


def prepare_data(
    source: RowSource, plan: Plan, policy: Policy, provenance: Provenance, home: Path | None = None, *, site: str = ""
) -> PreparedData:
    if plan.question.privacy is None:
        return PreparedData(source, plan, policy, provenance, home, site=site)
    from gramfed_client.noisy_data import NoisyData

    return NoisyData(source, plan, policy)
