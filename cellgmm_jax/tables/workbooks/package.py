"""The parts of an xlsx archive, and the relationships that join them (ECMA-376, part 2).

Tags and relationships are matched without their namespace, which is all that differs in a *strict* workbook.
"""

import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from urllib.parse import unquote

from lxml import etree

Element = Any  # of lxml, which keeps the prefixes that Excel's extensions rely on

_CONTENT_TYPES = "[Content_Types].xml"
_RELATIONSHIPS = "http://schemas.openxmlformats.org/package/2006/relationships"
_TRANSITIONAL = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_STRICT = "http://purl.oclc.org/ooxml/officeDocument/relationships"
_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SPACE = "{http://www.w3.org/XML/1998/namespace}space"


def unescaped(text: str) -> str:
    """A character that XML cannot hold is stored as `_x000D_`."""
    if "_x" not in text:
        return text
    text = _ESCAPED.sub(lambda found: chr(int(found[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def escaped(text: str) -> str:
    return _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def local_name(element: Element) -> str:
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""


def add(parent: Element, name: str, at: int | None = None, **attributes: Any) -> Element:
    """A child in its parent's namespace; by default the last."""
    tag = parent.tag.removesuffix(local_name(parent)) + name
    child = etree.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
    if at is not None:
        parent.insert(at, child)
    return child


def child(parent: Element, name: str, before: str) -> Element:
    """The one of that name. If there is none it is added, ahead of the children named, as the schema demands."""
    if (found := parent.find(f"{{*}}{name}")) is not None:
        return found
    return add(parent, name, next((k for k, each in enumerate(parent) if local_name(each) in before.split()), None))


def add_text(parent: Element, text: str) -> None:
    element = add(parent, "t")
    element.text = escaped(text)
    element.set(_SPACE, "preserve")


def relationship_id(element: Element) -> str:
    return next(value for key, value in element.items() if key.endswith("}id"))


def elements(source: IO[bytes], *names: str) -> Iterator[Element]:
    """Streamed: each is emptied once it has been seen."""
    for _, element in etree.iterparse(source, tag=[f"{{*}}{name}" for name in names], resolve_entities=False):
        yield element
        element.clear()


def _relationships_of(part: str) -> str:
    folder, name = posixpath.split(part)
    return posixpath.join(folder, "_rels", f"{name}.rels")


class Package:
    """An archive, with the changes made to it so far."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        self._stored = {name.lower().replace("\\", "/"): name for name in self._archive.namelist()}
        self._changed: dict[str, Element | bytes] = {}

    def __contains__(self, part: str) -> bool:
        return part.lower() in self._stored

    def _name(self, part: str) -> str:
        return self._stored.get(part.lower(), part)

    def open(self, part: str) -> IO[bytes]:
        return self._archive.open(self._name(part))

    def read(self, part: str) -> bytes:
        return self._archive.read(self._name(part))

    def tree(self, part: str) -> Element:
        if (name := self._name(part)) in self._changed:
            return self._changed[name]
        return etree.fromstring(self.read(part), etree.XMLParser(resolve_entities=False))

    def edit(self, part: str) -> Element:
        """Its tree, which will be written back."""
        self.put(part, root := self.tree(part))
        return root

    def put(self, part: str, content: Element | bytes) -> None:
        self._changed[self._stored.setdefault(part.lower(), part)] = content

    def related(self, part: str, kind: str) -> dict[str, str]:
        """The parts of that kind to which it points, by the relationship's id. The archive itself is ""."""
        found = self.tree(name) if (name := _relationships_of(part)) in self else []
        folder = f"/{posixpath.dirname(part)}"
        return {
            each.get("Id"): posixpath.normpath(posixpath.join(folder, unquote(each.get("Target")))).lstrip("/")
            for each in found
            if each.get("Type", "").endswith(f"/{kind}")
        }

    def first(self, part: str, kind: str) -> str | None:
        return next((each for each in self.related(part, kind).values() if each in self), None)

    @property
    def workbook(self) -> str:
        return self.first("", "officeDocument") or "xl/workbook.xml"

    @property
    def relationship_namespace(self) -> str:
        return _STRICT if "purl.oclc.org" in self.tree(self.workbook).tag else _TRANSITIONAL

    def content_type(self, part: str) -> str:
        named = (each for each in self.tree(_CONTENT_TYPES) if each.get("PartName", "").lower() == f"/{part.lower()}")
        return next((each.get("ContentType") for each in named), "")

    def attach(self, owner: str, kind: str, pattern: str, content_type: str) -> tuple[str, str]:
        """Makes room for a new part, which is then to be `put`. Returns its name and its relationship's id."""
        part = next(name for k in itertools.count() if (name := pattern.format(k or "")) not in self)
        add(self.edit(_CONTENT_TYPES), "Override", PartName=f"/{part}", ContentType=content_type)
        if (name := _relationships_of(owner)) not in self:
            self.put(name, etree.Element(f"{{{_RELATIONSHIPS}}}Relationships", nsmap={None: _RELATIONSHIPS}))
        taken = {each.get("Id") for each in self.tree(name)}
        key = next(key for k in itertools.count(1) if (key := f"rId{k}") not in taken)
        target = posixpath.relpath(part, posixpath.dirname(owner))
        namespace = _TRANSITIONAL if kind == "vmlDrawing" else self.relationship_namespace  # strict has no VML
        add(self.edit(name), "Relationship", Id=key, Type=f"{namespace}/{kind}", Target=target)
        return part, key

    def to_bytes(self) -> bytes:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            for name in dict.fromkeys([*self._archive.namelist(), *self._changed]):
                content = self._changed[name] if name in self._changed else self._archive.read(name)
                if not isinstance(content, bytes):
                    content = etree.tostring(content.getroottree(), encoding="UTF-8", standalone=True)
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return buffer.getvalue()
