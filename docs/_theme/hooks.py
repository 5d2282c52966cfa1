"""MkDocs hooks: the reference that comes from the code, and pages for linked files that lie outside docs/.

A line `<!-- generated: NAME -->` in a page is replaced by the text of `GENERATORS[NAME]`.
"""

import json
import os
import posixpath
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import yaml
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]

# A fenced block or a code span, in which nothing is a link; or else the target of a link.
_CODE_OR_TARGET = re.compile(r"^(`{3,}).*?^\1|`[^`\n]*`|(?<=\]\()(?P<target>\.\./[^)#\s]+)", re.MULTILINE | re.DOTALL)
_SHOWN_AS_PAGES = {".ipynb", ".py", ".toml", ".yaml", ".yml"}

# What the public functions and methods return. Users never import these, so they are not in `stopwise.__all__`.
_RETURNED = [
    "stopwise.policy.policy.Policy",
    "stopwise.policy.policy.Decision",
    "stopwise.campaign.advice.Advice",
    "stopwise.campaign.forecast.Forecast",
    "stopwise.beliefs.summary.PosteriorSummary",
    "stopwise.evaluation.results.Result",
    "stopwise.evaluation.results.Results",
]
# The members of these classes are for stopwise's own use.
_WITHOUT_MEMBERS = {"Censored", "Choice", "Emulator", "Interval", "Precision", "Rate", "Variance"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Copy each file outside docs/ that a page links to under source/, with a page that shows it."""
    linked = {
        path
        for page in files.documentation_pages()
        for match in _CODE_OR_TARGET.finditer(page.content_string)
        if (path := _outside_docs(match, page, config))
    }
    for path in sorted(linked):
        name = path.relative_to(_checkout(config)).as_posix()
        files.append(File.generated(config, f"source/{name}", abs_src_path=str(path)))
        if path.suffix in _SHOWN_AS_PAGES:
            files.append(File.generated(config, f"source/{name}.md", content=_source_page(path, name)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def relinked(match: re.Match[str]) -> str:
        if not (path := _outside_docs(match, page.file, config)):
            return match[0]  # MkDocs reports it if it is broken.
        copy = f"source/{path.relative_to(_checkout(config)).as_posix()}" + ".md" * (path.suffix in _SHOWN_AS_PAGES)
        return posixpath.relpath(copy, posixpath.dirname(page.file.src_uri) or ".")

    markdown = _CODE_OR_TARGET.sub(relinked, markdown)
    return re.sub(r"^<!-- generated: (\w+) -->$", lambda match: GENERATORS[match[1]](), markdown, flags=re.MULTILINE)


def _checkout(config: MkDocsConfig) -> Path:
    return Path(config.docs_dir).resolve().parent


def _outside_docs(match: re.Match[str], page: File, config: MkDocsConfig) -> Path | None:
    """The file that a link leads to, if it is in the checkout but not in docs/."""
    if not match["target"]:
        return None
    docs = Path(config.docs_dir).resolve()
    path = ((docs / page.src_uri).parent / match["target"]).resolve()
    return path if path.is_file() and path.is_relative_to(docs.parent) and not path.is_relative_to(docs) else None


def _source_page(path: Path, name: str) -> str:
    text, download = path.read_text(encoding="utf-8"), f"[Download `{path.name}`]({path.name})"
    if path.suffix != ".ipynb":
        return f"---\nsearch:\n  exclude: true\n---\n# {name}\n\n{download}\n\n{_fenced(text, path.suffix[1:])}"
    first, *rest = (
        _fenced("".join(cell["source"]), "python") if cell["cell_type"] == "code" else "".join(cell["source"])
        for cell in json.loads(text)["cells"]
    )
    return "\n\n".join([first, f"{download}, and run it to see its tables and figures.", *rest])


def _fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def python_reference() -> str:
    import stopwise

    sections: dict[str, list[str]] = {"Functions": [], "Classes": [], "What they return": [], "Errors": []}
    for name in stopwise.__all__:
        is_error = name.endswith(("Error", "Warning"))
        section = "Errors" if is_error else "Classes" if name[0].isupper() else "Functions"
        sections[section].append(
            f"::: stopwise.{name}" + "\n    options: {members: false}" * (name in _WITHOUT_MEMBERS)
        )
    options = "{show_root_full_path: false, merge_init_into_class: false}"
    sections["What they return"] = [f"::: {path}\n    options: {options}" for path in _RETURNED]
    return "\n\n".join(f"## {title}\n\n" + "\n\n".join(entries) for title, entries in sections.items())


def command_reference() -> str:
    overview = _help()
    commands = re.findall(r"^    (\w+) ", overview, re.MULTILINE)
    assert commands, overview
    parts = [f"## stopwise {name}\n\n{_fenced(_help(name), 'text')}" for name in commands]
    return "\n\n".join([f"## stopwise\n\n{_fenced(overview, 'text')}", *parts])


def _help(*command: str) -> str:
    """What `--help` prints, in a folder with no configuration of its own."""
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(
            [sys.executable, "-m", "stopwise", *command, "--help"],
            cwd=folder,
            env=os.environ | {"COLUMNS": "90", "PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            encoding="utf-8",
            check=True,
        ).stdout


def key_reference() -> str:
    """The keys of conf/config.yaml, which stand between its defaults list and Hydra's own settings."""
    blocks = (ROOT / "conf" / "config.yaml").read_text(encoding="utf-8").split("\nhydra:")[0].split("\n\n")
    return _fenced("\n\n".join(blocks[1:]), "yaml")


def group_reference() -> str:
    """Each option of each group: its file's opening comment, the defaults that it changes, and its keys."""
    main = yaml.safe_load((ROOT / "conf" / "config.yaml").read_text(encoding="utf-8"))
    defaults = {group: option for each in main["defaults"] if isinstance(each, dict) for group, option in each.items()}
    parts = []
    for group, default in sorted(defaults.items()):
        if paths := sorted((ROOT / "conf" / group).glob("*.yaml"), key=lambda path: (path.stem != default, path.stem)):
            parts.append(f"### {group}")
            parts += [_option(group, path, path.stem == default) for path in paths]
    return "\n\n".join(parts)


def _option(group: str, path: Path, is_default: bool) -> str:
    text = path.read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if not line.startswith("# @package")]
    comment = " ".join(line[2:] for line in lines if line.startswith("# ")).replace("*", r"\*").replace("_", r"\_")
    comment = re.sub(r"docs/(\S+?)\.md", lambda match: f"[{match[0]}](../{match[1]}.md)", comment)
    changed = [f"`{other}={option}`" for other, option in re.findall(r"override /(\w+): (\w+)", text)]
    keys = [line for line in lines if not re.match(r"# |defaults:|\s*- override|\s*_target_: \w|{}", line)]
    words = f"**`{group}={path.stem}`**{' (the default)' * is_default}: {comment}"
    words += f" It sets {' and '.join(changed)}." * bool(changed)
    if "@package _global_" not in text:
        keys = [f"{group}:", *(f"  {line}" for line in keys)]
    return words + f"\n\n{_fenced(chr(10).join(keys), 'yaml')}" * (len(keys) > 1)


GENERATORS: dict[str, Callable[[], str]] = {
    "python": python_reference,
    "commands": command_reference,
    "keys": key_reference,
    "groups": group_reference,
}
