"""The schemes, by name."""

from distkkf.scenario.schema import Scenario
from distkkf.schemes.scheme import Scheme
from distkkf.support.plugins import Registry

SCHEMES: Registry[Scheme] = Registry(
    "scheme.name", Scheme, "SCHEME", "distkkf.schemes", "distkkf.schemes.rivals"
)


def register_scheme(name: str, scheme: type[Scheme]) -> None:
    """Make `scheme.name = name` run this class."""
    SCHEMES.register(name, scheme)


def scheme_of(scenario: Scenario) -> Scheme:
    """Make the scenario's scheme, which checks its settings."""
    return SCHEMES.find(scenario.scheme.name)(scenario.scheme, scenario.consensus)
