"""The section "New buyers, or bigger baskets?": the fits of latent stratification."""

from dataclasses import dataclass

from liftloop.report.listing import MOST_DETAILED, Listing
from liftloop.report.numbers import with_interval
from liftloop.report.tables import Row, Tables


@dataclass(frozen=True)
class LatentComparison:
    """A campaign's row of `latent_fits`, beside the plain `difference` with its interval."""

    campaign_id: str
    fit: Row
    difference: Row

    @property
    def sees_added_buyers(self) -> bool:
        """Whether the model tells its kinds of buyer apart, so that their shares can be shown."""
        return self.fit.get("model_weight") == 1


def list_latent_fits(tables: Tables) -> Listing[LatentComparison]:
    """Lists each latent fit, those that passed their checks first."""
    fits = tables.rows("latent_fits")
    fits.sort(key=lambda fit: (fit["status"] != "ok", fit["campaign_id"]))
    listed = [
        LatentComparison(
            campaign_id=fit["campaign_id"],
            fit=fit,
            difference=with_interval(fit["difference"], fit["difference_se"]),
        )
        for fit in fits[:MOST_DETAILED]
    ]
    return Listing(rows=listed, total=len(fits))
