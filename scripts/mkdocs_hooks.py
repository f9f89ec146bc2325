"""Lets the same Markdown be read in a checkout and as a site, which holds only docs/."""

import re
import sys
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from fedepo.algorithms.registry import ALGORITHMS

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the files outside docs/ to which a page links."""
    text = "".join(page.content_string for page in files.documentation_pages())
    for name in sorted(set(re.findall(r"\]\(\.\./([^)#]+)", text))):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links at those files, and list the built-in algorithms in the API reference."""
    algorithms = "\n".join(f"::: fedepo.{kind.__name__}" for kind in ALGORITHMS.values())
    return re.sub(r"\]\((\.\.|docs)/", "](", markdown).replace("<!-- algorithms -->", algorithms)


class DefaultsAsNumbers(griffe.Extension):
    """Shows `momentum = 0.9` in the API reference where the source has `momentum = MOMENTUM`."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        value = getattr(sys.modules.get(attr.module.path), str(attr.value), None)
        if isinstance(value, int | float):
            attr.value = repr(value)
