"""Simulated marketplaces whose true effects are known, and projects made of their data."""

from liftloop.simulate.harsh import HarshMarketplace
from liftloop.simulate.marketplace import Marketplace
from liftloop.simulate.money import draw_market
from liftloop.simulate.paper import PaperMarketplace
from liftloop.simulate.project import write_project
from liftloop.simulate.reference import ReferenceScenario
from liftloop.simulate.retail import RetailMarketplace

__all__ = [
    "HarshMarketplace",
    "Marketplace",
    "PaperMarketplace",
    "ReferenceScenario",
    "RetailMarketplace",
    "draw_market",
    "write_project",
]
