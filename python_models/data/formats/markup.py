"""XML, read as a stream. Entities are refused, and so never expanded or fetched."""

from xml.parsers import expat

from python_models.data import limits
from python_models.errors import InputError


class Handler:
    """Subclasses override `start`, `end` and `text`. Tags come without their namespace."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.parents: list[str] = []  # the elements around the current one, outermost first
        self._parser = expat.ParserCreate()

    @property
    def line(self) -> int:
        return self._parser.CurrentLineNumber

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        pass

    def end(self, tag: str) -> None:
        pass

    def text(self, text: str) -> None:
        pass

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        self.start(tag, attributes)
        self.parents.append(tag)
        if len(self.parents) > limits.MAX_DEPTH:
            limits.require(self.name, "levels of nesting", len(self.parents), limits.MAX_DEPTH)

    def _refuse_entity(self, entity: str, *_: object) -> None:
        raise InputError(
            f"{self.name}, line {self.line}: it declares the XML entity {entity!r}. Entities are "
            "never expanded, so save the file without them."
        )

    def parse(self, content: bytes) -> None:
        parser = self._parser
        parser.StartElementHandler = self._start
        parser.EndElementHandler = lambda _: self.end(self.parents.pop())
        parser.CharacterDataHandler = self.text
        parser.EntityDeclHandler = self._refuse_entity
        try:
            parser.Parse(content, True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise InputError(f"{self.name} is not valid XML: {error}") from None
