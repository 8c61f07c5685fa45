"""The five strategies on the paper's section 4 design, customer by customer."""

import argparse
from dataclasses import replace

import numpy as np

from liftloop.methods.fusion import Evidence
from liftloop.methods.observational import doubly_robust
from liftloop.methods.selection import compare_strategies
from liftloop.methods.selection.chooser import STRATEGIES
from liftloop.simulate import PaperMarketplace
from liftloop.simulate.marketplace import EXPOSURE_PREFIX, TREATED

ROUNDS = 20


class UnitLevel:
    """Doubly robust estimates from each round's new logs; differences in means from its tests."""

    def __init__(self, seed):
        self.market = market = PaperMarketplace(seed=seed)
        self.units_per_test, self.ids = market.units_per_test, list(market.campaigns["campaign_id"])
        weekly = []
        for week in range(1, ROUNDS + 1):
            logs = market.observations(week)
            exposures = logs[[EXPOSURE_PREFIX + name for name in self.ids]]
            fit = doubly_robust(
                logs[market.outcome], exposures, logs[list(market.covariates)], folds=2, seed=seed
            )
            weekly.append(fit.to_pandas()[["estimate", "se"]].to_numpy())
        weekly, weeks = np.array(weekly), np.arange(1, ROUNDS + 1)[:, None]
        self.logs = weekly[:, :, 0].cumsum(axis=0) / weeks
        self.logs_variance = np.square(weekly[:, :, 1]).cumsum(axis=0) / weeks**2
        self.logged = np.full(len(self.ids), len(logs))
        self.tests = {}

    def start(self):
        logs = {"observational": self.logs[0], "observational_se": np.sqrt(self.logs_variance[0])}
        frame = self.market.campaigns.assign(**logs, observational_units=self.logged)
        return Evidence.from_frame(frame, attributes=self.market.attributes)

    def available(self, evidence):
        return np.ones(len(self.ids), bool)

    def test(self, row, number):
        if (row, number) not in self.tests:
            units = self.market.experiments(number, {self.ids[row]: self.units_per_test})
            outcome, treated = (
                units[self.market.outcome].to_numpy(),
                (units["group"] == TREATED).to_numpy(),
            )
            variance = sum(
                arm.var(ddof=1) / len(arm) for arm in (outcome[treated], outcome[~treated])
            )
            self.tests[row, number] = outcome[treated].mean() - outcome[~treated].mean(), variance
        return self.tests[row, number]

    def run(self, evidence, rows, round_number):
        before = (evidence.experiment, evidence.experiment_variance, evidence.experiment_units)
        estimate, variance, units = (values.copy() for values in before)
        for row in rows:
            old_estimate, old_variance, old = (
                values[row] if units[row] > 0 else 0.0 for values in before
            )
            new_estimate, new_variance = self.test(row, int(old) // self.units_per_test + 1)
            units[row] = old + self.units_per_test
            share = self.units_per_test / units[row]
            estimate[row] = (1 - share) * old_estimate + share * new_estimate
            variance[row] = (1 - share) ** 2 * old_variance + share**2 * new_variance
        return replace(
            evidence,
            observational=self.logs[round_number - 1],
            observational_variance=self.logs_variance[round_number - 1],
            observational_units=self.logged * round_number,
            experiment=estimate,
            experiment_variance=variance,
            experiment_units=units,
        )

    def target(self, estimator):
        return self.market.truth["effect"].to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    comparison = compare_strategies(
        UnitLevel, strategies=STRATEGIES, rounds=ROUNDS, seeds=parser.parse_args().seeds
    )
    print(comparison)
    errors = comparison.curves.pivot(
        index=["estimator", "strategy"], columns="round", values="error"
    )
    print(errors[[1, 5, 10, ROUNDS]].assign(cumulative=errors.sum(axis=1)).round(3))


if __name__ == "__main__":
    main()
