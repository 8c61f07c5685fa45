"""What every section of `liftloop.toml` has in common."""

from typing import Any, get_args

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A frozen group of keys that refuses unknown ones."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def section_model(annotation: Any) -> type[BaseModel] | None:
    """Finds the model behind a field that can be a table of keys.

    Args:
        annotation: The field's type, which may be a union.

    Returns:
        The model, or None if the field only takes plain values.
    """
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_model, get_args(annotation))), None)
