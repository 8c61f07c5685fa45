"""Reads the stored parts of the logs as sparse matrices of units by campaigns."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse


def exposure_matrix(rows: pa.Table, campaign_count: int) -> sparse.csr_array:
    """Who saw what, from each unit's list of campaign numbers."""
    campaigns_seen = rows["exposures"].combine_chunks()
    lengths = pc.list_value_length(campaigns_seen).fill_null(0).to_numpy()
    bounds = np.r_[0, lengths.cumsum()].astype(np.int32)
    indices = campaigns_seen.flatten().to_numpy()
    ones = np.ones(len(indices), bool)
    return sparse.csr_array((ones, indices, bounds), shape=(len(campaigns_seen), campaign_count))


def withheld_matrix(pairs: pa.Table, shape: tuple[int, int]) -> sparse.csr_array:
    """Who was kept from what, from a part of `withheld_rows`."""
    positions = (pairs["row"].to_numpy(), pairs["campaign"].to_numpy())
    return sparse.csr_array((np.ones(len(pairs), bool), positions), shape=shape)
