"""Fills the files of templates/. Whatever is put in stays text."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from distkkf.support.text import printable


def render(template: str, **content: object) -> str:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["printable"] = printable
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates.get_template(template).render(content)
