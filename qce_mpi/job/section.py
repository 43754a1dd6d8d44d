"""This module holds the base class of a job's sections, which refuses unknown keys."""

from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, model_validator

from qce_mpi.errors import suggestion


class Section(BaseModel):
    section_name: ClassVar[str | None] = None  # Messages use it to say where a stray key belongs.
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            keys = ", ".join(cls.model_fields)
            raise ValueError(f"expected a table, but got {data!r:.60}. Its keys are {keys}.")
        for key in data:
            if key not in cls.model_fields:
                homes = [
                    f"{other.section_name}.{key}"
                    for other in Section.__subclasses__()
                    if other.section_name and key in other.model_fields
                ]
                hint = suggestion(key, cls.model_fields)
                if homes:
                    hint = f"Did you mean {' or '.join(homes)}?"
                if "constants" in cls.model_fields:
                    hint += " Names of your own go in model.constants, for model.energy to use."
                raise ValueError(f"unknown key {key!r:.60}. {hint}")
        return data
