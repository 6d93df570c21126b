"""All that a search has found so far, and its checkpoint: one .npz, which zip's CRC guards."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcsubset.errors import InputError
from hpcsubset.search.records import Candidate, Check, Descent, Leg, Ratio
from hpcsubset.storage.atomic import replacing
from hpcsubset.version import VERSION

CHECKPOINT = "checkpoint.npz"
_FORMAT = "hpcsubset search 1"


@dataclass
class SearchState:
    """A rank keeps its own news in one too, which rank 0 takes in."""

    draws: dict[int, Ratio] = field(default_factory=dict)
    worst_draw: Candidate | None = None
    descents: dict[int, Descent] = field(default_factory=dict)
    check: Check | None = None  # of the worst field

    def add_draw(self, draw: Candidate) -> None:
        self.take_in(SearchState({draw.number: draw.ratio}, draw))

    def take_in(self, news: "SearchState") -> None:
        """The result does not depend on the order in which news arrives."""
        self.draws |= news.draws
        self.descents |= news.descents
        self.worst_draw = _worst([self.worst_draw, news.worst_draw])
        if news.draws or news.descents or news.check:
            self.check = news.check

    def worst(self) -> Candidate | None:
        return _worst([self.worst_draw, *(descent.best for descent in self.descents.values())])

    def save(self, folder: Path, parameters: dict[str, Any]) -> None:
        descents = [self.descents[number] for number in sorted(self.descents)]
        candidates = [descent.best for descent in descents]
        candidates += [self.worst_draw] if self.worst_draw else []
        header = {
            "format": _FORMAT,
            "version": VERSION,
            "parameters": parameters,
            "candidates": [(each.number, each.mu, each.ratio) for each in candidates],
            "descents": [
                (each.first_ratio, each.evaluations, each.converged, bool(each.leg))
                for each in descents
            ],
            "check": self.check,
        }
        arrays: dict[str, Any] = {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            "draws": [(number, *ratio) for number, ratio in sorted(self.draws.items())],
            "links": [each.links for each in candidates],
        }
        for descent in descents:
            if leg := descent.leg:
                arrays |= {f"{name}{descent.best.number}": part for name, part in vars(leg).items()}
        with replacing(folder / CHECKPOINT) as temporary:
            np.savez(temporary, **arrays)

    @classmethod
    def load(cls, folder: Path) -> tuple[Self, dict[str, Any]] | None:
        """The ledger and the parameters of the search in `folder`, if there is one."""
        path = folder / CHECKPOINT
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                if arrays.zip and arrays.zip.testzip():  # before numpy parses what may be garbage
                    raise zipfile.BadZipFile
                header = json.loads(arrays["header"].tobytes())
                if header["format"] == _FORMAT:
                    return cls._unpack(header, arrays), header["parameters"]
            cause = "is from another version of hpcsubset"
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            cause = f"cannot be read ({error.strerror or error})"
        except (zipfile.BadZipFile, EOFError, KeyError, RuntimeError, ValueError, zlib.error):
            cause = "is damaged"
        raise InputError(f"{path} {cause}: restore it, or choose another output")

    @classmethod
    def _unpack(cls, header: dict[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        candidates = [
            Candidate(number, links, mu, Ratio(*ratio))
            for (number, mu, ratio), links in zip(
                header["candidates"], arrays["links"], strict=True
            )
        ]
        ledger = cls({int(number): Ratio(*rest) for number, *rest in arrays["draws"].tolist()})
        if ledger.draws:
            ledger.worst_draw = candidates.pop()
        for best, (first, count, converged, in_leg) in zip(
            candidates, header["descents"], strict=True
        ):
            n = best.number
            descent = ledger.descents[n] = Descent(best, first, count, converged)
            if in_leg:
                tape = list(arrays[f"tape{n}"])
                descent.leg = Leg(arrays[f"links{n}"], float(arrays[f"mu{n}"]), tape)
        if header["check"]:
            method, ratio = header["check"]
            ledger.check = Check(method, Ratio(*ratio))
        return ledger


def _worst(candidates: list[Candidate | None]) -> Candidate | None:
    return min(filter(None, candidates), key=Candidate.rank, default=None)
