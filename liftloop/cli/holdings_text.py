"""What the store holds, in words."""

from typing import Any

from liftloop.cli.output import say


def print_holdings(store: dict[str, Any]) -> None:
    """Prints the `store` of the JSON of `liftloop status`."""
    from liftloop.warehouse.erasing import ADVICE

    if store["rows_from"]:
        say(
            f"The store has {store['bytes'] / 1e6:,.1f} MB: {store['source_rows']:,} row(s) of "
            f"units from {store['rows_from']} on, and {store['superseded_versions']:,} superseded "
            "version(s)."
        )
    if store["expired_through"]:
        say(
            f"Rows up to {store['expired_through']} have expired, but for the samples and the "
            f"lists of tests that later rounds need. Rounds up to {store['closed_through']} are "
            "closed."
        )
    if store["earlier_methods"]:
        say(f"Closed rounds keep an earlier method of: {', '.join(store['earlier_methods'])}.")
    if store["forgotten_units"]:
        say(f"{store['forgotten_units']:,} unit(s) are forgotten, and kept out.")
    if store["unfinished_erasure"]:
        say(ADVICE[store["unfinished_erasure"]])
    if not store["private"]:
        say("Other users of this machine may read the store. `chmod 700 store` stops that.")
