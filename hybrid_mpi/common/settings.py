"""What all settings share."""

from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator


class Frozen(BaseModel):
    """The base class of settings, such as a method's options.

    It is a pydantic model that cannot change, and that refuses unknown keys and non-finite numbers.

    Examples
    --------
    >>> class Options(hybrid_mpi.Options):
    ...     strength: float = 1.0
    >>> Options(strength=2).strength
    2.0
    """

    # By name too: an option with an alias is stored, and read back, under its own name.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans_as_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and info.field_name is not None:
            annotation = cls.model_fields[info.field_name].annotation
            kinds = (annotation, *get_args(annotation))
            if bool not in kinds and (value or Literal[False] not in kinds):
                raise ValueError(f"cannot be {str(value).lower()}; give a value, or leave the key out")
        return value


def _check_name(name: str) -> str:
    if not name.strip() or len(name) > 200 or not name.isprintable():
        raise ValueError("a name must have 1 to 200 printable characters")
    return name


Name = Annotated[str, AfterValidator(_check_name)]
