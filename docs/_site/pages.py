"""Adds the pages that live outside docs/, and makes links between files work on the site too."""

import base64
import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
NOTEBOOKS = [f"notebooks/{path.name}" for path in sorted((ROOT / "notebooks").glob("*.ipynb"))]
# From a path in the repository to one on the site.
MOVED = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "notebooks": "notebooks/index.md",
    "notebooks/README.md": "notebooks/index.md",
} | {name: name.removesuffix(".ipynb") + ".md" for name in NOTEBOOKS}
LINK = re.compile(r"(?P<code>^```.*?^```|`[^`\n]*`)|(?<=\]\()(?!\w+:)[^)#\s]+", re.S | re.M)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(uri: str, content: str | bytes) -> None:
        if files.get_file_from_path(uri) is None:
            files.append(File.generated(config, uri, content=content))

    def relinked(markdown: str, source: str, uri: str) -> str:
        def target(link: re.Match[str]) -> str:
            if link["code"]:
                return link[0]
            path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
            moved = MOVED.get(path, path.removeprefix("docs/"))
            if moved == path and (ROOT / path).is_file():  # such as the licence
                add(path, (ROOT / path).read_bytes())
            return posixpath.relpath(moved, posixpath.dirname(uri) or ".")

        return LINK.sub(target, markdown)

    for page in list(files.documentation_pages()):
        page.content_string = relinked(page.content_string, f"docs/{page.src_uri}", page.src_uri)
    for source, uri in MOVED.items():
        if source in NOTEBOOKS:
            markdown, pictures = as_markdown(ROOT / source)
            for name, content in (pictures | {Path(source).name: read(source)}).items():
                add(f"notebooks/{name}", content)
            download = f"\n\n[Download this notebook]({Path(source).name})\n"
            add(uri, relinked(markdown, source, uri) + download)
        elif source.endswith(".md"):
            add(uri, relinked(read(source).decode(), source, uri))
    return files


def read(source: str) -> bytes:
    return (ROOT / source).read_bytes()


def as_markdown(notebook: Path) -> tuple[str, dict[str, bytes]]:
    """The cells with their stored outputs, and the pictures by name. Nothing is run."""
    blocks, pictures = [], {}
    for cell in json.loads(notebook.read_bytes())["cells"]:
        source = "".join(cell["source"])
        if "setup" in cell["metadata"].get("tags", ()):
            continue
        blocks.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{notebook.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                blocks.append(f'<img src="{name}" alt="The plot that the code above draws">')
            elif "text/html" in data:  # a DataFrame, which the theme styles once it is bare
                table = re.search(r"<table.*?>(.*)</table>", "".join(data["text/html"]), re.S)
                blocks.append(f"<table>{table[1]}</table>")
            else:
                blocks.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(blocks), pictures
