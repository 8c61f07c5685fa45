"""Example campaigns, and the paper's estimator written with its full matrices."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd

ATTRIBUTES = ["v1", "v2", "v3"]


def campaigns(count=60, tested=20, seed=0):
    """Campaigns in order of id, of which the first `tested` have an experiment."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((count, 3)), columns=ATTRIBUTES)
    frame["campaign_id"] = [f"c{number:0{len(str(count))}d}" for number in range(count)]
    frame["weight"] = rng.uniform(0.5, 2, count)
    frame["effect"] = rng.standard_normal(count)
    frame["observational_se"] = rng.uniform(0.05, 0.15, count)
    bias = 0.5 + 0.3 * frame["v1"] + 0.1 * rng.standard_normal(count)
    frame["observational"] = rng.normal(frame["effect"] + bias, frame["observational_se"])
    frame["experiment_se"] = rng.uniform(0.15, 0.4, count)
    frame["experiment"] = rng.normal(frame["effect"], frame["experiment_se"])
    frame.loc[tested:, ["experiment", "experiment_se"]] = np.nan
    return frame


def shared_control(frame, count, correlation=0.5):
    """The covariances of the first `count` experiments."""
    rows = [
        (a.campaign_id, b.campaign_id, correlation * a.experiment_se * b.experiment_se)
        for a, b in combinations(frame.head(count).itertuples(), 2)
    ]
    return pd.DataFrame(rows, columns=["campaign_a", "campaign_b", "covariance"])


def dense_shrinkage(frame, pairs=None):
    values, tested = frame[ATTRIBUTES].to_numpy(), frame["experiment"].notna().to_numpy()
    psi = np.column_stack([np.ones(len(frame)), values, values**2, values**3])
    hat = psi @ np.linalg.inv(psi[tested].T @ psi[tested]) @ (psi * tested[:, None]).T
    loss = np.diag(frame["weight"] / frame["weight"].sum())
    gamma, upsilon = (
        np.diag(frame["observational_se"] ** 2),
        np.diag(frame["experiment_se"].fillna(0) ** 2),
    )
    for a, b, covariance in [] if pairs is None else pairs.itertuples(index=False):
        upsilon[int(a[1:]), int(b[1:])] = upsilon[int(b[1:]), int(a[1:])] = covariance
    rest = np.eye(len(frame)) - hat
    sigma = rest @ gamma @ rest.T + hat @ upsilon @ hat.T
    bias = hat @ (frame["observational"] - frame["experiment"]).fillna(0).to_numpy()
    excess, size = np.trace(loss @ sigma - loss @ gamma @ rest.T), bias @ loss @ bias
    factor = np.clip(excess / size, 0, 1)
    estimate = frame["observational"].to_numpy() - (1 - factor) * bias
    trace = np.trace(loss @ sigma)
    return SimpleNamespace(
        estimate=estimate, factor=factor, trace=trace, risk=trace - excess**2 / size
    )
