"""The base of every group of settings."""

from pydantic import BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    """Frozen, strict about unknown keys; a field's docstring is its line of help."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


def _fold_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


# Annotates a choice of names, so that "Low " reads as "low".
AnyCase = BeforeValidator(_fold_case)
