"""What a site is told of a study that its policy allows."""

import numpy as np

from gramfed_client.disclosure import odd_means
from gramfed_client.disclosure.objections import listed_objections
from gramfed_client.disclosure.review import Review
from gramfed_client.disclosure.survey import Survey
from gramfed_core.names import listed, quoted
from gramfed_core.outcome import site_sums_notice


def notices(review: Review, survey: Survey) -> list[str]:
    told = [listed_objections(review.objections, refused=False)] if review.objections else []
    pooled = [found for found in review.few if not found.is_own]
    if few := [(f.guard, cell) for f in pooled if f.guard.rule != "allow_site_means" for cell in np.flatnonzero(f.few)]:
        named = list(dict.fromkeys(guard.describe(int(cell)) for guard, cell in few[:200]))
        more = f"; and {len(few) - 5:,} more" if len(named) > 5 else ""
        told.append(
            f"Few here, and so left to the pool: {'; '.join(named[:5])}{more}. The study will begin with a count "
            "round. A cell that the other sites do not cover gets its remedy, which the result names."
        )
    elif review.needs_count:
        told.append("The study will begin with a count round, in which the sites agree on what is left out or mended.")
    if constant := survey.constants():
        told.append(
            f"Notice: {listed(map(quoted, constant))} has one value here. If it is constant within every site, the "
            "totals can show this site's own number of rows and sums."
        )
    risks = [*odd_means.notices(review.policy, survey), *site_sums_notice(review.outline)]
    return [*told, *(f"Notice: {risk}" for risk in risks)]
