"""A check that the sections with covariates share."""

from liftloop.schemas.config.section import Section


def require_baseline_covariates(section: Section, *other_keys: str) -> None:
    """Refuses a covariate that is listed twice, or whose column has another role too.

    Adjusting for such a column would mislead.

    Args:
        section: A section with `covariates`.
        other_keys: Its keys whose columns cannot be covariates. Each names one, several or none.
    """
    values = dict(section)
    covariates = values["covariates"]
    for name in covariates:
        if covariates.count(name) > 1:
            raise ValueError(f"covariates lists {name!r} twice. Remove one.")
        for key in other_keys:
            columns = values[key] if isinstance(values[key], list) else [values[key]]
            if name in columns:
                raise ValueError(
                    f"{name!r} is named by both {key} and covariates. Covariates describe a unit "
                    "before any campaign reached it: remove it from them."
                )
