"""The gains for each value of `consensus.payload`."""

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.structured import StructuredModel
from distkkf.schemes.agreed_sum.coordinates import CoordinateGains, DenseCoordinateGains
from distkkf.schemes.agreed_sum.gains import PaperGains, SlotGains
from distkkf.schemes.agreed_sum.measurements import (
    DenseMeasurementGains,
    MeasurementGains,
    StructuredGains,
)


def gains_class(payload: str, model: Model) -> type[SlotGains]:
    """The class also depends on the kind of model, which a fit can change."""
    is_structured = isinstance(model, StructuredModel)
    if payload == "d":
        return StructuredGains if is_structured else PaperGains
    if payload == "coordinates":
        return CoordinateGains if is_structured else DenseCoordinateGains
    return MeasurementGains if is_structured else DenseMeasurementGains
