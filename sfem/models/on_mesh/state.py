"""One batch of samples on its way through a model."""

from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

from sfem.calculus.tape import Array
from sfem.models.on_mesh.quantities import Binding, Quantity

_Method = TypeVar("_Method", bound=Callable[..., Any])


class State:
    """The physical values of `count` samples, which may be traced, and all that has been worked out from them."""

    def __init__(
        self,
        binding: Binding,
        values: Mapping[str, Array],
        known: Mapping[Hashable, Any] | None = None,
    ) -> None:
        self.binding, self.values, self.known = binding, values, dict(known or {})
        self.count = max(map(len, values.values()), default=1)

    def __getitem__(self, quantity: Quantity) -> Array:
        if quantity not in self.known:
            self.known[quantity] = self.binding.evaluate(quantity, self.values)
        return self.known[quantity]

    def assuming(self, method: Any, result: Any) -> "State":
        """A copy in which a `remembered` method has this result. Nothing that follows from it may be known yet."""
        return State(
            self.binding, self.values, self.known | {(method.__self__, method.__name__): result}
        )


def remembered(method: _Method) -> _Method:
    """Make a method of a state, and of further arguments that can be hashed, work once for each."""

    @wraps(method)
    def recall(self: Any, state: State, *arguments: Hashable) -> Any:
        if (key := (self, method.__name__, *arguments)) not in state.known:
            state.known[key] = method(self, state, *arguments)
        return state.known[key]

    return cast(_Method, recall)
