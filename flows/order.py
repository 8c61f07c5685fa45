"""The order of the stages between ingest and publishing."""

from liftloop.tasks.effects.fuse import fuse
from liftloop.tasks.effects.link import link
from liftloop.tasks.effects.nuisance import nuisance
from liftloop.tasks.effects.observational import observational
from liftloop.tasks.effects.studies import estimates
from liftloop.tasks.engine.stage import Stage
from liftloop.tasks.events.build_audience import build_audience
from liftloop.tasks.events.build_logs import build_logs
from liftloop.tasks.events.build_tests import build_tests
from liftloop.tasks.experiments.balance import balance
from liftloop.tasks.experiments.latent import latent
from liftloop.tasks.experiments.match import match
from liftloop.tasks.experiments.readout import estimate
from liftloop.tasks.planning.assign import assign
from liftloop.tasks.planning.decide import decide
from liftloop.tasks.planning.design import design
from liftloop.tasks.planning.select import select
from liftloop.tasks.reporting.report import report
from liftloop.tasks.segments.heterogeneity import heterogeneity
from liftloop.tasks.segments.score import score
from liftloop.tasks.segments.targeting import targeting
from liftloop.tasks.validation.audience import audience
from liftloop.tasks.validation.covariates import covariates
from liftloop.tasks.validation.events import events
from liftloop.tasks.validation.platform import platform
from liftloop.tasks.validation.validate import validate

STAGES: tuple[Stage, ...] = (
    validate,
    platform,
    events,
    build_logs,
    build_tests,
    covariates,
    match,
    balance,
    link,
    nuisance,
    observational,
    estimate,
    estimates,
    latent,
    fuse,
    select,
    decide,
    design,
    heterogeneity,
    targeting,
    audience,
    build_audience,
    assign,
    score,
    report,
)
