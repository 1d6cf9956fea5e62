"""A model and its data on common ground: breaks on the data's clock, and results in the table's order."""

from collections.abc import Mapping
from typing import Any

from jaxbda.spec.data import Data, amended, of_people
from jaxbda.spec.model import Model, check_model, people_of, rewritten
from jaxbda.spec.naming import Frozen
from jaxbda.spec.ongoing import laid_over
from jaxbda.spec.piecewise import Piecewise, is_dated, with_breaks, with_values
from jaxbda.spec.results import in_order_of
from jaxbda.spec.transitions import piecewise_in


def paired(model: Model, data: Data) -> tuple[Model, Data]:
    check_model(model, "key, model, data")
    if not isinstance(data, Data):
        raise TypeError(f"data is a {type(data).__name__}. Give bda.Data(times, counts) or bda.read_data(file).")
    if (people := people_of(model)) is not None:
        ordered = {name: in_order_of(people.index, data.counts[name], x, name) for name, x in data._people.items()}
        data = of_people(amended(data, counts=data.counts | ordered), people.index)
    return on_clock(model, data), data


def on_clock(model: Model, data: Data) -> Model:
    """Its dates are numbers, and what goes on for ever has the periods of these data."""
    terms = [t.rate for t in model.transitions] + [x for e in model.emissions.values() for x in e._terms().values()]
    timed = {name: prior for name, prior in model.priors.items() if isinstance(prior, Piecewise)}
    ongoing = {name: laid_over(name, prior, data) for name, prior in timed.items() if prior._rule}
    is_laid = all((x.breaks, x._rule) == (timed[name].breaks, timed[name]._rule) for name, x in ongoing.items())
    if is_laid and not any(map(is_dated, [*timed.values(), *(x for term in terms for x in piecewise_in(term))])):
        return model
    return rewritten(model, lambda part: placed(part, data), ongoing)


def placed(value: Any, data: Data) -> Any:
    """With every date in it as a number."""
    if isinstance(value, Mapping):
        return Frozen({key: placed(part, data) for key, part in value.items()})
    if not isinstance(value, Piecewise):
        return value
    if is_dated(value) and data.epoch is None:
        raise ValueError(
            f"A Piecewise has dates for breaks, from {value.breaks[0]:%Y-%m-%d}, but the times are numbers. "
            "Give numbers for breaks, or dates for the times, or give the data an epoch, the date of time 0."
        )
    breaks = data.to_times(list(value.breaks)) if is_dated(value) else value.breaks
    values = tuple(placed(part, data) for part in value.values) if isinstance(value.values, tuple) else value.values
    return with_values(with_breaks(value, breaks), values, value._axis)
