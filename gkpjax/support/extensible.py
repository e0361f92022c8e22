"""The base of the classes that users subclass."""

from typing import Any

import equinox as eqx

from .errors import InputError


class Extensible(eqx.Module):
    """A pytree whose attributes are its declared fields."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dataclass_fields__ and not name.startswith("__"):
            raise InputError(
                f"{type(self).__name__} sets {name!r}, which it does not declare. JAX has to know "
                f"its fields: add a line such as `{name}: float` to the class body."
            )
        super().__setattr__(name, value)
