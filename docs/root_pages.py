"""A MkDocs hook that adds the pages at the repository's root to the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
SITE_NAMES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
RELATIVE_LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?!http|#)(?P<target>[^)]+)\)")


def link_in_site(link: re.Match[str]) -> str:
    """The same link from the site's top. One to a file that the site lacks becomes its text."""
    text, target = link.groups()
    if target.startswith("docs/"):
        return f"[{text}]({target.removeprefix('docs/')})"
    if target in SITE_NAMES:
        return f"[{text}]({SITE_NAMES[target]})"
    return text


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, site_name in SITE_NAMES.items():
        page = RELATIVE_LINK.sub(link_in_site, (ROOT / name).read_text(encoding="utf-8"))
        files.append(File.generated(config, site_name, content=page))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """In the site, the root's pages are beside those of docs."""
    for name, site_name in SITE_NAMES.items():
        markdown = markdown.replace(f"](../{name}", f"]({site_name}")
    return markdown
