"""Fill the reports' Jinja templates, which are in templates/.

Every value is escaped, so a file's name or a dataset's description can never become markup.
"""

import functools
import importlib.resources
import re
from typing import Any

import jinja2
from markupsafe import Markup, escape

from dipy_rician.support.wording import percent

# A command's flag in a message, with any values that follow it, such as "--prior weak".
FLAG = re.compile(
    r"(?<= )--\w+( (pooled|weak|learned|cohort|true|false|fsl|voxel|auto|reject|resampled|denoised"
    r"|\d+)\b)*"
)


def _flags_as_code(message: str) -> Markup:
    """Escape a message, and then set the flags in it as code."""
    return Markup(FLAG.sub(r"<code>\g<0></code>", str(escape(message))))


@functools.cache
def _environment() -> jinja2.Environment:
    # Jinja's PackageLoader needs a real folder, which an editable build by meson-python lacks.
    folder = importlib.resources.files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"flags_as_code": _flags_as_code, "number": format, "percent": percent}
    return environment


def render_page(template: str, **values: Any) -> str:
    """Return the HTML of a page. Every template needs a `title` and a `subject` among `values`."""
    return _environment().get_template(template).render(values).lstrip()
