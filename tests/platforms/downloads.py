"""Small downloads in the layouts of Google Ads and Meta Ads Manager."""

from datetime import date, timedelta

MONDAY = date(2026, 3, 2)  # of 2026-W10

GOOGLE = """\
Campaign report
"March 2, 2026 - March 19, 2026"
Campaign status,Campaign,Budget type,Campaign type,Currency code,Impr.,Cost,Conversions,Conv. value
Enabled,Brand,Daily,Search,EUR,"12,400","1,200.50",30.00,"3,000.00"
Paused,Total Gym,Campaign Total,Video,EUR,900,99.25, --, --
Total: Campaigns, --, --, --,EUR,"13,300","1,299.75",30.00,"3,000.00"
Total: Account,,,,EUR,"13,300","1,299.75",30.00,"3,000.00"
Total: Search,,,Search,EUR,"12,400","1,200.50",30.00,"3,000.00"
Total: Video,,,Video,EUR,900,99.25,0.00,0.00
"""

META = """\
Reporting starts,Reporting ends,Campaign name,Ad name,Results,Result indicator,\
Amount spent (EUR),Purchases,Purchases conversion value
2026-03-02,2026-03-19,,,,,175.5,7,420
2026-03-02,2026-03-19,Reels,Cat,4,actions:offsite_conversion.fb_pixel_purchase,100.25,4,240
2026-03-02,2026-03-19,Reels,Cat,3,actions:omni_purchase,50.25,3,180
2026-03-02,2026-03-19,Leads,Form,9,actions:lead,25,,
"""


def daily(first, last, conversions=1, campaigns=("a",)):
    """A plain report of the days from `first` to `last`, counted from MONDAY."""
    lines = ["Campaign,Day,Cost,Conversions"]
    for offset in range(first, last + 1):
        day = MONDAY + timedelta(days=offset)
        for position, campaign in enumerate(campaigns):
            lines.append(f"{campaign},{day},{10.25 + offset + 100 * position},{conversions}")
    return "\n".join(lines) + "\n"
