import numpy as np
import pytest

from liftloop.methods.fusion import forms, priors


@pytest.fixture
def amount_only(monkeypatch):
    monkeypatch.setattr(forms, "_FACTOR_LOG_ODDS", -1e3)


@pytest.fixture
def known_normal_scales(monkeypatch, amount_only):
    """Makes fusion linear: the remainder has a variance of 0.04, and each coefficient 0.09."""
    monkeypatch.setattr(priors, "OPEN_VARIANCE", 0.09)
    monkeypatch.setattr(priors, "VARIANCE_MULTIPLIERS", np.ones(1))
    monkeypatch.setattr(priors, "mixture_shares", lambda df: np.ones((1, *df.shape)))
    monkeypatch.setattr(
        priors,
        "prior_at",
        lambda points, _, order, __: priors.BiasPrior(
            unexplained_scale=np.full(len(points), 0.04),
            proportional_scale=np.zeros(len(points)),
            wild_chance=np.zeros(len(points)),
            unexplained_shares=np.ones((1, len(points))),
            coefficient_scales=np.full((len(points), len(order)), 0.09),
        ),
    )
