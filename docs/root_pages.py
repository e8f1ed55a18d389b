"""A MkDocs hook that adds the pages outside docs/ to the site, and keeps their links working."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
# From a page's path in the repository to its path in the site.
SITE_PATHS = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "bench/gpu/README.md": "bench-gpu.md",
    **{
        f"bench/results/{page.name}": f"results/{page.name}"
        for page in ROOT.glob("bench/results/*.md")
    },
}
REPOSITORY_PATHS = {in_site: path for path, in_site in SITE_PATHS.items()}
RELATIVE_LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?!http)(?P<path>[^)#]+)(?P<anchor>[^)]*)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, in_site in SITE_PATHS.items():
        page = (ROOT / path).read_text(encoding="utf-8")
        files.append(File.generated(config, in_site, content=page))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. One to a file that the site lacks becomes its text."""
    in_site = page.file.src_uri
    folder = posixpath.dirname(REPOSITORY_PATHS.get(in_site, f"docs/{in_site}"))

    def link_in_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder, link["path"]))
        if path not in SITE_PATHS and not path.startswith("docs/"):
            return link["text"] if (ROOT / path).exists() else link[0]
        if path.startswith("docs/") and in_site not in REPOSITORY_PATHS:
            return link[0]
        target = SITE_PATHS.get(path, path.removeprefix("docs/"))
        relative = posixpath.relpath(target, posixpath.dirname(in_site))
        return f"[{link['text']}]({relative}{link['anchor']})"

    return RELATIVE_LINK.sub(link_in_site, markdown)
