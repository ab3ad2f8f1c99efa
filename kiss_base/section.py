"""The base of every group of settings."""

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationInfo, field_validator


class Section(BaseModel):
    """Frozen, strict about unknown keys; a field's docstring is its line of help."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _no_switch_for_a_number(cls, value: object, info: ValidationInfo) -> object:
        wanted = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and wanted in (int, float, int | None, float | None):
            raise ValueError("must be a number")
        return value


def _fold_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


# Annotates a choice of names, so that "Low " reads as "low".
AnyCase = BeforeValidator(_fold_case)
